"""Nodes that play a part in an experiment: faulty ones, and those that cannot be reached."""

from collections.abc import Callable

from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.overlay.membership import Plan
from gossip_learning.protocol.trainer import Trainer, Tray
from gossip_learning.protocol.wire import census
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import VIEW, Message
from gossip_learning.protocol.wire.slices import PackedSlice, with_standing
from gossip_learning.testbed.experiment.misbehaviour import FLOOD_RATE, Misbehaviour


class FaultyTrainer(Trainer):
    """Honest for as long as `misbehaviour` gives None."""

    def __init__(self, tray: Tray, peer: int, misbehaviour: Callable[[], Misbehaviour | None]):
        super().__init__(tray, peer)
        self.misbehaviour = misbehaviour

    def packed(self, index: int) -> PackedSlice | None:
        if not (misbehaviour := self.misbehaviour()):
            return super().packed(index)
        model = misbehaviour.models(index, self._row)
        [packed] = self._tray.codecs[index].pack(index, model)
        return packed if model.standing is None else with_standing(packed, model.standing[0])

    def packed_census(self) -> bytes:
        if not (misbehaviour := self.misbehaviour()):
            return super().packed_census()
        return census.pack(misbehaviour.censuses(self._row)[0])


class Member(Node):
    """Floods, if its trainer's misbehaviour is that."""

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        plans, view = [plan], self.membership.view.addresses()
        misbehaviour = isinstance(self.trainer, FaultyTrainer) and self.trainer.misbehaviour()
        if view and misbehaviour and misbehaviour.kind == "flood":
            plans += [plan._replace(target=to) for to in self._rng.choices(view, k=FLOOD_RATE - 1)]
        return [sent for each in plans for sent in Node._send(self, each, clock)]


class UnreachableNode(Member):
    def _on_message(
        self, message: Message, source: Address, size: int, clock: int, lag: int
    ) -> Outgoing:
        if message.kind != VIEW:
            return ()
        return super()._on_message(message, source, size, clock, lag)
