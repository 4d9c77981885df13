"""A node that plays a part in an experiment: it is faulty, or cannot be reached."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.overlay.interface import Plan
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import VIEW, Message
from gossip_learning.protocol.wire.slices import PackedSlice
from gossip_learning.testbed.experiment.hosted import HostedNode
from gossip_learning.testbed.experiment.misbehaviour import FLOOD_RATE, Misbehaviour


class Member(HostedNode):
    is_unreachable: bool
    # It is honest for as long as this gives None.
    misbehaviour: Callable[[], Misbehaviour | None]

    def _open(self, now: float, datagram: bytes, source: Address) -> tuple[Message, int] | None:
        opened = super()._open(now, datagram, source)
        return None if opened and self.is_unreachable and opened[0].kind != VIEW else opened

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        plans, known, misbehaviour = [plan], self.overlay.peers(), self.misbehaviour()
        if known and misbehaviour and misbehaviour.kind == "flood":
            plans += [plan._replace(target=to) for to in self._rng.choices(known, k=FLOOD_RATE - 1)]
        return [sent for each in plans for sent in HostedNode._send(self, each, clock)]

    def _packed_slice(self, index: int, is_reply: bool = False) -> PackedSlice | None:
        if not (misbehaviour := self.misbehaviour()):
            return super()._packed_slice(index, is_reply)
        models, _ = misbehaviour.models(index, np.array([self._place]), is_reply)
        return self.compiled.layout.codecs[index].pack(index, models[0])

    def _packed_estimates(self) -> Any:
        if not (misbehaviour := self.misbehaviour()):
            return super()._packed_estimates()
        reports = misbehaviour.reports(np.array([self._place]))
        return [
            kind.pack(rows[0]) for kind, rows in zip(self._estimate_kinds, reports, strict=True)
        ]
