"""One peer's part in gossip learning: whom it sends to and what it accepts. It has no I/O.

A driver calls `Node.tick` at `next_tick` and `Node.receive` for each datagram, and sends what they
return. `now` is in seconds on any clock that never goes back or below zero. What is done with
a model is up to the trainer: `optimiser.trainer` by default, or `paper.trainer`.
"""

import random
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import TypeVar

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.estimates import Reports
from gossip_learning.protocol.inbox import Inbox
from gossip_learning.protocol.learning.layout import MAX_SLICES
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.outbox import Outbox, Outgoing
from gossip_learning.protocol.overlay.interface import Plan
from gossip_learning.protocol.overlay.neighbours import Neighbours
from gossip_learning.protocol.overlay.newscast import NewsCast
from gossip_learning.protocol.overlay.reach import FIRST_ARRIVALS, QUIET_PACE
from gossip_learning.protocol.per_peer import Floats, Indices, stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import BOTH_FAMILIES, Address
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.freshness import StaleRequestError
from gossip_learning.protocol.wire.keys import Keyring
from gossip_learning.protocol.wire.message import (
    MODEL_AND_JOIN,
    NO_ESTIMATES,
    VIEW,
    Message,
    PackedSlice,
)

# The wait between two ticks varies at random: its standard deviation and its limit, in periods.
JITTER = 0.1
MAX_JITTER = 0.5
MERGED_AT_ONCE = 64

Jitter = TypeVar("Jitter", float, Floats)


def wait_in_periods(jitter: Jitter) -> Jitter:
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
        row: int = 0,
    ) -> None:
        """The masks are drawn from `rng`, so outside experiments it must be a `SystemRandom`.

        Nodes may share a `trainer`, in which each has its `row`.
        """
        self.compiled, self._rng = compiled, rng
        self.period = period = period or compiled.task.period
        self.trainer = trainer or compiled.new_trainer(rng)
        self.row: Indices = self.trainer.everyone[row]
        if not trainer:
            self.trainer.set_examples(())
        given = rng, period, advertise, compiled.learner.is_model
        self.overlay = Neighbours(*given) if neighbours_only else NewsCast(*given, families)
        self.framer = Framer(compiled.swarm_id, compiled.task.max_datagram, keyring)
        self.on_reject: Callable[[Reason, Address], None] | None = None
        self.next_tick = now + rng.random() * period
        own_id = rng.getrandbits(63)
        self._inbox = Inbox(compiled, self.framer, self.overlay, own_id, now)
        self._outbox = Outbox(compiled, self.framer, self.overlay, own_id)
        self.counters = self._outbox.counters
        # A `Model`'s slices matter only at the next tick, and are far cheaper to merge together.
        self._merges_later = compiled.learner.is_model and len(compiled.layout.codecs) > 1
        self._arrivals: list[tuple[int, Slice, Address | None]] = []
        self._is_stepping = self._has_stepped = False

    def expect_company(self) -> None:
        """The peer has been told of a swarm to join."""
        self.trainer.expects_company = True
        if self.compiled.learner.is_model:
            self.overlay.reach.checks = FIRST_ARRIVALS * len(self.compiled.layout.codecs)

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        """Choose a peer, and send it the freshest model. A simulator may name the `target`."""
        clock = int(now * 1000)
        self.schedule_next_tick(now)
        self.merge_arrivals()
        is_new = self._is_new
        self._begin_cycle()
        for index, model in self._inbox.repeats(now):
            self._learn(index, model, None)
        if (quiet := self.trainer.quiet.item(self.row)) and self.counters.cycle % QUIET_PACE:
            return ()
        plan = self.overlay.begin_cycle(clock, is_new, quiet)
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
        for number, estimate in enumerate(self.trainer.estimates):
            if (report := estimate.unpack(message.estimates[number])) is not None:
                self._hear(number, report)
        for index, model in message.slices.items():
            self._learn(index, model, source)
        if message.quiet:
            self.trainer.hear_age(self.row, message.quiet)
        return reply

    def schedule_next_tick(self, now: float) -> None:
        """Count a cycle and set `next_tick`. Cycles that a stall has cost are not made up for."""
        self.counters.cycle += 1
        self._inbox.on_tick(now)
        wait = self.period * wait_in_periods(self._rng.gauss(0.0, JITTER))
        self.next_tick = (self.next_tick if now - self.next_tick < wait else now) + wait

    @contextmanager
    def stepping(self) -> Iterator[Callable[[], None]]:
        """Gives the next tick's training, which may run on another thread while datagrams come."""
        self.merge_arrivals()
        self._is_stepping = True
        try:
            yield self._cycle()
        finally:
            self._is_stepping, self._has_stepped = False, True

    def merge_arrivals(self) -> None:
        if self._arrivals:
            (indices, models, sources), self._arrivals = zip(*self._arrivals, strict=True), []
            rows = np.full(len(models), self.row)
            refused = self.trainer.receive_in_turns(np.array(indices), rows, stacked(models))
            for source in filter(None, compress(sources, refused)):
                self.reject(Reason.IMPLAUSIBLE, source)

    def reject(self, reason: Reason, source: Address) -> None:
        self.counters.count_rejection(reason, source)
        if self.on_reject:
            self.on_reject(reason, source)

    # The testbed overrides the steps below, to do them for many peers at once.

    @property
    def _is_new(self) -> bool:
        return bool(self.trainer.is_new(self.row))

    def _begin_cycle(self) -> None:
        if not self._has_stepped:
            self._cycle()()
        self._has_stepped = False

    def _cycle(self) -> Callable[[], None]:
        known = len(self.overlay.peers())
        if type(self.overlay) is Neighbours:
            self.trainer.neighbours[self.row] = known
        flags = np.array([self.overlay.is_alone, known > 0])
        return partial(self.trainer.begin_cycle, self.row, flags[0], flags[1])

    def _open(self, now: float, datagram: bytes, source: Address) -> tuple[Message, int] | None:
        return self._inbox.open(now, datagram, source)

    def _learn(self, index: int, model: Slice, source: Address | None) -> None:
        if self._merges_later or self._is_stepping:
            if len(self._arrivals) < MAX_SLICES:
                self._arrivals.append((index, model, source))
            if len(self._arrivals) >= MERGED_AT_ONCE and not self._is_stepping:
                self.merge_arrivals()
        elif self.trainer.receive(index, self.row, model) and source:
            self.reject(Reason.IMPLAUSIBLE, source)

    def _hear(self, number: int, report: Reports) -> None:
        self.trainer.hear(number, self.row, report)

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        model = (lambda _: None) if self.overlay.reach.is_stale else self._packed_slice
        stamp = self._inbox.freshness.stamp(clock)
        return self._outbox.model(plan, stamp, model, self._packed_estimates())

    def _reply(self, request: Message, source: Address, size: int, clock: int) -> Outgoing:
        wants_view, count = request.kind == MODEL_AND_JOIN, len(self.compiled.layout.codecs)
        if request.kind == VIEW or not (wants_view or request.wanted):
            return ()
        entries = self.overlay.entries(clock) if wants_view else []
        age = int(self.trainer.age(self.row)) if request.quiet else 0
        is_told = wants_view and (request.wanted or request.quiet)
        estimates = self._packed_estimates() if is_told else NO_ESTIMATES
        packed = (self._packed_slice(n % count, is_reply=True) for n in request.wanted)
        slices = filter(None, packed)
        stamp = self._inbox.freshness.stamp(clock)
        return self._outbox.reply(
            source, size, request.part, stamp, entries, slices, estimates, age
        )

    def _packed_slice(self, index: int, is_reply: bool = False) -> PackedSlice | None:
        model, is_shown = self.trainer.outgoing(index, self.row, is_reply)
        return self.compiled.layout.codecs[index].pack(index, model) if is_shown else None

    def _packed_estimates(self) -> Sequence[bytes]:
        return [each.pack(each.reports(self.row)) for each in self.trainer.estimates]
