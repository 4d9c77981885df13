"""One peer's part in gossip learning: the paper's Algorithm 1, with no input or output of its own.

A driver calls `tick` at `next_tick` and `receive` for each datagram, and sends what they return.
`now` is in seconds on any clock that never goes back or below zero.
"""

import random
from collections.abc import Callable, Collection

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.outbox import Outbox, Outgoing
from gossip_learning.protocol.overlay.membership import BOTH_FAMILIES, Membership
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.trainer import Trainer, Tray
from gossip_learning.protocol.wire.address import Address, is_possible
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.freshness import Freshness
from gossip_learning.protocol.wire.keys import Keyring
from gossip_learning.protocol.wire.message import MODEL_AND_JOIN, unpack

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
        self.membership = Membership(
            rng, self.period, families, compiled.layout.learner.skips_neighbours
        )
        self.framer = Framer(compiled.fingerprint, compiled.task.max_datagram, keyring)
        self.counters = Counters()
        self.on_reject: Callable[[Reason, Address], None] | None = None
        self.next_tick = now + rng.random() * self.period
        self._rng = rng
        self._freshness = Freshness(self.period)
        self._outbox = Outbox(compiled, self.framer, self.counters, rng.getrandbits(63), advertise)
        if advertise:
            self.membership.view.claim(advertise)

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        """Send the freshest model to a peer. A simulator may choose the `target` itself."""
        clock, membership, trainer = int(now * 1000), self.membership, self.trainer
        self.skip_tick(now)
        trainer.begin_cycle()
        selected, entries = membership.select_peer(clock)
        if membership.is_alone:
            trainer.train_alone()
        target = target or selected
        if target is None:
            return ()
        stamp = self._freshness.stamp(clock)
        census, join = trainer.packed_census(), membership.wants_view
        return self._outbox.model(target, stamp, trainer.packed, entries, census, join)

    def skip_tick(self, now: float) -> None:
        """Let a cycle pass. After a stall the next one is a period away; none are made up for."""
        self.counters.cycle += 1
        jitter = self._rng.gauss(0.0, JITTER)
        wait = self.period * (1 + jitter * (abs(jitter) < MAX_JITTER))
        self.next_tick = (self.next_tick if now - self.next_tick < wait else now) + wait

    def receive(self, now: float, datagram: bytes, source: Address) -> Outgoing:
        """Learn from a datagram, or count why not. Bad input changes nothing else."""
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
                return self._reply(source, len(datagram), clock)
            return ()
        if message.sender == self._outbox.sender:
            self.membership.view.claim(message.destination)
            return ()
        self.counters.received += 1
        reply = self._reply(source, len(datagram), clock) if message.kind == MODEL_AND_JOIN else ()
        self.membership.on_message(message, source, clock - lag)
        if message.census:
            self.trainer.on_census(message.census)
        for index, model in message.slices.items():
            self.trainer.on_receive(index, model)
        return reply

    def reject(self, reason: Reason, source: Address) -> None:
        self.counters.rejected[reason] += 1
        if self.on_reject:
            self.on_reject(reason, source)

    def predictor(self) -> Predictor:
        return Predictor(self.compiled.layout, self.trainer.cache)

    def _reply(self, source: Address, request_size: int, clock: int) -> Outgoing:
        entries = self.membership.view.live_entries(clock)
        return self._outbox.view(source, self._freshness.stamp(clock), entries, request_size)
