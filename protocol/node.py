"""One peer's part in gossip learning: the paper's Algorithm 1, with no input or output of its own.

A driver calls `tick` at `next_tick` and `receive` for each datagram, and sends what they return.
`now` is in seconds on any clock that never goes back or below zero.
"""

import random
from collections.abc import Callable, Collection
from functools import partial

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.outbox import Outbox, Outgoing
from gossip_learning.protocol.overlay.membership import BOTH_FAMILIES, Membership, Plan
from gossip_learning.protocol.overlay.quota import FAIR_SHARES, Quota
from gossip_learning.protocol.overlay.repeats import Repeats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.trainer import Trainer, Tray
from gossip_learning.protocol.wire.address import Address, is_possible
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.freshness import Freshness
from gossip_learning.protocol.wire.keys import Keyring
from gossip_learning.protocol.wire.message import MODEL_AND_JOIN, VIEW, Message, unpack

# In periods: the deviation of a wait, and a limit that keeps it well above zero.
JITTER = 0.1
MAX_JITTER = 0.5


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
        trainer: Trainer | None = None,
    ) -> None:
        """Without a `trainer`, the node has a cohort to itself and learns as each model arrives."""
        self.compiled = compiled
        self.period = period or compiled.task.period
        self.trainer = trainer or Trainer(Tray(Cohort(compiled.layout, rng), compiled.codecs))
        learner = compiled.layout.learner
        self.membership = Membership(
            rng, self.period, families, learner.skips_neighbours, advertise
        )
        self.framer = Framer(compiled.fingerprint, compiled.task.max_datagram, keyring)
        self.counters = Counters()
        self.on_reject: Callable[[Reason, Address], None] | None = None
        self.next_tick = now + rng.random() * self.period
        self._last_ticks = (now, now)
        self._rng = rng
        self._freshness = Freshness(self.period)
        # What a sender may send, by its own period, and how much of that is learned from.
        self._quota = Quota() if learner.is_wary else None
        self._share = Quota() if learner.is_wary else None
        self._repeats = Repeats()
        self._outbox = Outbox(
            compiled,
            self.framer,
            self.counters,
            rng.getrandbits(63),
            advertise,
            self.membership.tempo.period,
            self.trainer.on_sent,
        )

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        """Send the freshest model to a peer. A simulator may choose the `target` itself."""
        clock, membership, trainer = int(now * 1000), self.membership, self.trainer
        self.skip_tick(now)
        plan = membership.begin_cycle(clock, trainer.is_new)
        if membership.is_alone or trainer.is_unanswered:
            trainer.train_alone()
        trainer.begin_cycle()
        for source, index, model in self._repeats.due():
            if self._is_within(self._share, [index], source, now):
                trainer.on_receive(index, model)
        if target:
            plan = plan._replace(target=target)
        return self._send(plan, clock) if plan.target else ()

    def skip_tick(self, now: float) -> None:
        """Let a cycle pass. After a stall the next one is a period away; none are made up for."""
        self.counters.cycle += 1
        self._last_ticks = (self._last_ticks[1], now)
        jitter = self._rng.gauss(0.0, JITTER)
        wait = self.period * (1 + jitter * (abs(jitter) < MAX_JITTER))
        self.next_tick = (self.next_tick if now - self.next_tick < wait else now) + wait

    def receive(self, now: float, datagram: bytes, source: Address) -> Outgoing:
        """Learn from a datagram, or count why not. Then it changes no model and no view."""
        clock, message = int(now * 1000), None
        try:
            if not is_possible(source):
                raise DatagramError(Reason.BAD_ADDRESS)
            message = unpack(self.framer.unwrap(datagram), self.compiled.codecs)
            lag = self._freshness.admit(message, clock)
        except DatagramError as error:
            self.reject(error.reason, source)
            # A peer whose clock is far behind learns the swarm's time from the reply.
            if message and message.kind == MODEL_AND_JOIN and error.reason is Reason.STALE:
                entries, stamp = (
                    self.membership.view.live_entries(clock),
                    self._freshness.stamp(clock),
                )
                return self._outbox.reply(source, len(datagram), 0, stamp, entries)
            return ()
        if message.sender == self._outbox.sender:
            self.membership.view.claim(message.destination)
            return ()
        tempo = self.membership.tempo
        speed = tempo.hear(source, message.period, clock)
        if not self._is_within(self._quota, message.slices, source, now, lag, max(speed, 1)):
            self.reject(Reason.FLOODING, source)
            return ()
        # Another period is no offence, but claiming one must not gain a sender more say.
        allowance = 1 / FAIR_SHARES if tempo.is_fast(speed) else 1
        if not self._is_within(self._share, message.slices, source, now, lag, allowance):
            message.slices = {}
        if message.kind != VIEW:
            self._repeats.keep(source, message.slices, speed)
        return self._on_message(message, source, len(datagram), clock, lag)

    def reject(self, reason: Reason, source: Address) -> None:
        self.counters.count_rejection(reason, source)
        if self.on_reject:
            self.on_reject(reason, source)

    def predictor(self) -> Predictor:
        """It reads the cache in place, and so holds until the trainer's next revision."""
        return Predictor(self.compiled.layout, *self.trainer.cache_in_place())

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        model = (lambda _: None) if self.membership.reach.is_stale else self.trainer.packed
        return self._outbox.model(plan, self._freshness.stamp(clock), model, *self._estimates())

    def _estimates(self) -> tuple[bytes, bytes]:
        return self.trainer.packed_census(), self.trainer.packed_error_report()

    def _is_within(
        self,
        quota: Quota | None,
        slices: Collection[int],
        source: Address,
        now: float,
        lag: int = 0,
        speed: float = 1,
    ) -> bool:
        """What piled up while this peer stalled is no flood. Beyond that, a lag is only a claim."""
        sent, period = max(now - lag / 1000, self._last_ticks[0]), self.period
        return quota is None or quota.admits(
            source, slices, sent / period, now / period, self.membership.known, speed
        )

    def _on_message(
        self, message: Message, source: Address, size: int, clock: int, lag: int
    ) -> Outgoing:
        self.counters.received += 1
        # First, or the reply would show the sender what this peer's records do to its own model.
        reply = self._reply(message, source, size, clock)
        self.membership.on_message(message, source, clock - lag)
        if message.census:
            self.trainer.on_census(message.census)
        if message.error_report:
            self.trainer.on_error_report(message.error_report)
        for index, model in message.slices.items():
            self.trainer.on_receive(index, model, partial(self.reject, Reason.IMPLAUSIBLE, source))
        return reply

    def _reply(self, request: Message, source: Address, size: int, clock: int) -> Outgoing:
        wants_view, trainer = request.kind == MODEL_AND_JOIN, self.trainer
        if request.kind == VIEW or not (wants_view or request.wanted):
            return ()
        entries = self.membership.view.live_entries(clock) if wants_view else []
        estimates = self._estimates() if wants_view and request.wanted else ()
        count = len(self.compiled.codecs)
        slices = filter(None, (trainer.packed(n % count) for n in request.wanted))
        stamp = self._freshness.stamp(clock)
        return self._outbox.reply(source, size, request.part, stamp, entries, slices, *estimates)
