"""One peer's part in gossip learning: the paper's Algorithms 1 and 2, with no input or output.

A driver calls `Node.tick` at `next_tick` and `Node.receive` for each datagram, and sends what they
return. `now` is in seconds on any clock that never goes back or below zero.
"""

import random
from collections.abc import Callable, Collection, Sequence
from typing import Any

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.inbox import Inbox, StaleRequestError
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.outbox import Outbox, Outgoing
from gossip_learning.protocol.overlay.interface import Overlay, Plan
from gossip_learning.protocol.overlay.neighbours import Neighbours
from gossip_learning.protocol.overlay.newscast import NewsCast
from gossip_learning.protocol.per_peer import PerPeer, among, any_of
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import BOTH_FAMILIES, Address
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.keys import Keyring
from gossip_learning.protocol.wire.message import MODEL_AND_JOIN, NO_ESTIMATES, VIEW, Message
from gossip_learning.protocol.wire.slices import PackedSlice

# The wait between two ticks varies at random: its standard deviation and its limit, in periods.
JITTER = 0.1
MAX_JITTER = 0.5


def on_receive_model(trainer: Trainer, index: int, received: Slice) -> PerPeer:
    """Algorithm 1's onReceiveModel, for one slice. Returns whether it was refused as implausible.

    The testbed calls this for many peers at once. For one, `any_of` and `among` change nothing.
    """
    is_taken, is_refused, m1, m2 = trainer.screen(index, received)
    if any_of(is_taken):
        trainer, m1, m2 = among(is_taken, trainer, m1, m2)
        records = trainer.block(index)
        if index == 0:
            trainer.assess(m1, records)
        created, kept = create_model(trainer, index, m1, m2, records)
        trainer.keep(index, created, kept, m1)  # into the model cache, and as the last model
    return is_refused


def create_model(
    trainer: Trainer, index: int, m1: Slice, m2: Slice, records: Block | None
) -> tuple[Slice, Slice]:
    """Algorithm 2, on the received model and the last one.

    Returns the model to send, and the one to keep, from which a learner may leave out its step.
    """
    merge, update = trainer.layout.rules[index].merge, trainer.update
    match trainer.layout.variant:
        case "mu":
            return update(index, merge(m1, m2), records)
        case "um":
            created = merge(update(index, m1, records)[0], update(index, m2, records)[0])
            return created, created
        case _:  # a random walk
            return update(index, m1, records)


def wait_in_periods(jitter: PerPeer) -> PerPeer:
    """The wait between two ticks. `jitter` is a normal draw with the standard deviation JITTER."""
    return 1 + jitter * (abs(jitter) < MAX_JITTER)


class Node:
    def __init__(
        self,
        compiled: CompiledTask,
        rng: random.Random,
        now: float,
        *,
        period: float | None = None,
        keyring: Keyring | None = None,
        advertise: Address = b"",
        families: Collection[int] = BOTH_FAMILIES,
        neighbours_only: bool = False,
        trainer: Trainer | None = None,
    ) -> None:
        self.compiled, self._rng = compiled, rng
        self.period = period = period or compiled.task.period
        self.trainer = trainer or Trainer(compiled.layout, rng)
        if not trainer:
            self.trainer.set_examples(())
        self._withholding = self.trainer.withholding
        skips_recent = compiled.layout.learner.traits.skips_recent
        self.overlay: Overlay = (
            Neighbours(rng, period, advertise)
            if neighbours_only
            else NewsCast(rng, period, advertise, families, skips_recent)
        )
        self.framer = Framer(compiled.fingerprint, compiled.task.max_datagram, keyring)
        self.counters = Counters()
        self.on_reject: Callable[[Reason, Address], None] | None = None
        self.next_tick = now + rng.random() * period
        own_id = rng.getrandbits(63)
        self._inbox = Inbox(compiled, self.framer, self.overlay, period, own_id, now)
        self._outbox = Outbox(
            compiled, self.framer, self.counters, own_id, self.overlay, self._on_sent
        )

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        """Choose a peer, and send it the freshest model. A simulator may name the `target`."""
        clock = int(now * 1000)
        self.schedule_next_tick(now)
        plan = self.overlay.begin_cycle(clock, self._withholding.is_new)
        self._begin_cycle()
        for index, model in self._inbox.repeats(now):
            self._learn(index, model, None)
        if target:
            plan = plan._replace(target=target)
        outgoing = self._send(plan, clock) if plan.target else ()
        for further in plan.further_targets:
            outgoing = [*outgoing, *self._send(plan._replace(target=further), clock)]
        return outgoing

    def receive(self, now: float, datagram: bytes, source: Address) -> Outgoing:
        """Check a datagram and learn from it. One that fails changes no model and no view."""
        clock = int(now * 1000)
        try:
            if not (opened := self._open(now, datagram, source)):
                return ()
        except DatagramError as error:
            self.reject(error.reason, source)
            if not isinstance(error, StaleRequestError):
                return ()
            stamp = self._inbox.freshness.stamp(clock)
            return self._outbox.reply(source, len(datagram), 0, stamp, self.overlay.entries(clock))
        message, sent_at = opened
        self.counters.received += 1
        # Reply before learning, or the sender would see what this peer's records did to its model.
        reply = self._reply(message, source, len(datagram), clock)
        self.overlay.on_message(message, source, sent_at)
        for number, packed in enumerate(message.estimates):
            if packed and (report := Trainer.ESTIMATES[number].unpack(packed)):
                self._hear(number, report)
        for index, model in message.slices.items():
            self._learn(index, model, source)
        return reply

    def schedule_next_tick(self, now: float) -> None:
        """Count a cycle and set `next_tick`. Cycles that a stall has cost are not made up for."""
        self.counters.cycle += 1
        self._inbox.on_tick(now)
        wait = self.period * wait_in_periods(self._rng.gauss(0.0, JITTER))
        self.next_tick = (self.next_tick if now - self.next_tick < wait else now) + wait

    def reject(self, reason: Reason, source: Address) -> None:
        self.counters.count_rejection(reason, source)
        if self.on_reject:
            self.on_reject(reason, source)

    def predictor(self) -> Predictor:
        """A predictor over the model cache. It is valid until `trainer.revision` changes."""
        return Predictor(self.compiled.layout, *self.trainer.cache.in_place())

    # The testbed overrides the steps below, to do them for many peers at once.

    def _begin_cycle(self) -> None:
        self.trainer.begin_cycle(self.overlay.is_alone)

    def _open(self, now: float, datagram: bytes, source: Address) -> tuple[Message, int] | None:
        return self._inbox.open(now, datagram, source)

    def _learn(self, index: int, model: Slice, source: Address | None) -> None:
        if on_receive_model(self.trainer, index, model) and source:
            self.reject(Reason.IMPLAUSIBLE, source)

    def _hear(self, number: int, report: Any) -> None:
        self.trainer.hear(number, report)

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        model = (lambda _: None) if self.overlay.reach.is_stale else self._packed_slice
        stamp = self._inbox.freshness.stamp(clock)
        return self._outbox.model(plan, stamp, model, self._packed_estimates())

    def _reply(self, request: Message, source: Address, size: int, clock: int) -> Outgoing:
        wants_view, count = request.kind == MODEL_AND_JOIN, len(self.compiled.codecs)
        if request.kind == VIEW or not (wants_view or request.wanted):
            return ()
        entries = self.overlay.entries(clock) if wants_view else []
        estimates = self._packed_estimates() if wants_view and request.wanted else NO_ESTIMATES
        slices = filter(None, (self._packed_slice(n % count) for n in request.wanted))
        stamp = self._inbox.freshness.stamp(clock)
        return self._outbox.reply(source, size, request.part, stamp, entries, slices, estimates)

    def _packed_slice(self, index: int) -> PackedSlice | None:
        return None if self._withholding.withholds(index) else self._pack(index)

    def _pack(self, index: int) -> PackedSlice:
        return self.compiled.codecs[index].pack(index, self.trainer.models[index].outgoing())

    def _packed_estimates(self) -> Sequence[bytes]:
        return [estimate.pack(estimate.report()) for estimate in self.trainer.estimates]

    def _on_sent(self, index: int) -> None:
        self.trainer.models[index].on_sent()
