"""One peer's part in gossip learning: the paper's Algorithm 1, with no input or output of its own.

A driver calls `tick` at `next_tick` and `receive` for each datagram, and sends what they return.
`now` is in seconds on any clock that never goes back or below zero.
"""

import random
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from gossip_learning.protocol.address import Address, is_possible
from gossip_learning.protocol.compiled import CompiledTask
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.freshness import Freshness
from gossip_learning.protocol.membership import BOTH_FAMILIES, Membership
from gossip_learning.protocol.predictor import Predictor
from gossip_learning.protocol.trainer import Trainer
from gossip_learning.protocol.view import VIEW_SIZE
from gossip_learning.protocol.wire import envelope, message
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.keys import Keyring
from gossip_learning.protocol.wire.message import Kind, Message, PackedSlice

Outgoing: TypeAlias = Sequence[tuple[Address, bytes]]

JITTER = 0.1
# The most that msgpack adds around a further slice in a datagram.
SLICE_OVERHEAD = 22
# A request for a view is padded so that the reply, which may be no larger, can hold a whole one.
JOIN_PADDING = 80


@dataclass(slots=True)
class Counters:
    cycle: int = 0
    sent: int = 0
    sent_bytes: int = 0
    largest_datagram: int = 0
    received: int = 0
    rejected: Counter[Reason] = field(default_factory=Counter)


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
    ) -> None:
        self.compiled = compiled
        self.period = period or compiled.task.period
        self.trainer = Trainer(compiled, rng)
        self.membership = Membership(rng, self.period, families)
        self.framer = Framer(compiled.fingerprint, compiled.task.max_datagram, keyring)
        self.counters = Counters()
        self.on_reject: Callable[[Reason, Address], None] | None = None
        self.next_tick = now + rng.random() * self.period
        self._rng = rng
        self._freshness = Freshness(self.period)
        self._advertise = advertise
        self._id = rng.getrandbits(63)
        self._serial = 0
        self._next_slice = 0
        if advertise:
            self.membership.view.claim(advertise)

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        """Send the freshest model to a peer. A simulator may choose the `target` itself."""
        self.skip_tick(now)
        self.trainer.begin_cycle()
        selected, entries = self.membership.select_peer(int(now * 1000))
        if not self.membership.view:
            self.trainer.train_alone()
        target = target or selected
        if target is None:
            return ()
        kind = Kind.MODEL_AND_JOIN if self.membership.wants_view() else Kind.MODEL
        head = self._message(kind, target, now)
        head.entries = entries
        room = self.compiled.task.max_datagram - envelope.MAX_SIZE - self.framer.overhead
        padded = min(JOIN_PADDING + VIEW_SIZE * (len(target) + 4), room)
        outgoing = []
        for slices in self._freshest_in_parts():
            body = message.pack(head, slices, room, padded if head.kind else 0)
            outgoing.append(self._datagram(target, body))
            head.kind, head.entries, head.part = Kind.MODEL, (), head.part + 1
        return outgoing

    def skip_tick(self, now: float) -> None:
        """Let a cycle pass. After a stall the next one is a period away; none are made up for."""
        self.counters.cycle += 1
        wait = self.period * min(max(self._rng.gauss(1, JITTER), 0.5), 1.5)
        self.next_tick = (self.next_tick if now - self.next_tick < wait else now) + wait

    def receive(self, now: float, datagram: bytes, source: Address) -> Outgoing:
        """Learn from a datagram, or count why not. Bad input changes nothing else."""
        head = None
        try:
            if not is_possible(source):
                raise DatagramError(Reason.BAD_ADDRESS)
            head, slices = message.unpack(self.framer.unwrap(datagram), self.compiled.codecs)
            lag = self._freshness.admit(head, int(now * 1000))
        except DatagramError as error:
            self.reject(error.reason, source)
            # A peer whose clock is far behind learns the swarm's time from the reply.
            if head and error.reason is Reason.STALE:
                return self._reply(head, source, len(datagram), now)
            return ()
        if head.sender == self._id:
            self.membership.view.claim(head.destination)
            return ()
        self.counters.received += 1
        reply = self._reply(head, source, len(datagram), now)
        self.membership.on_message(head, source, int(now * 1000) - lag)
        for index, model in slices:
            self.trainer.on_receive(index, model)
        return reply

    def reject(self, reason: Reason, source: Address) -> None:
        self.counters.rejected[reason] += 1
        if self.on_reject:
            self.on_reject(reason, source)

    def predictor(self) -> Predictor:
        return Predictor(self.compiled, self.trainer.cache)

    def _reply(self, request: Message, source: Address, size: int, now: float) -> Outgoing:
        """The view, if it was asked for. Never larger than the request, so it amplifies nothing."""
        if request.kind is not Kind.MODEL_AND_JOIN:
            return ()
        head = self._message(Kind.VIEW, source, now)
        entries = self.membership.view.entries(int(now * 1000))
        head.entries = [entry for entry in entries if entry[1] <= self.membership.view.lifetime]
        room = min(size, self.compiled.task.max_datagram - envelope.MAX_SIZE) - self.framer.overhead
        body = message.pack(head, (), room)
        return [self._datagram(source, body)] if len(body) <= room else ()

    def _freshest_in_parts(self) -> list[list[PackedSlice]]:
        """As many slices as this cycle's datagrams hold, going on from where the last one ended."""
        models, codecs = self.trainer.freshest, self.compiled.codecs
        if len(models) == 1:
            return [[(0, *codecs[0].pack(models[0]))]]
        parts: list[list[PackedSlice]] = []
        free = 0
        for _ in models:
            index = self._next_slice
            packed = (index, *codecs[index].pack(models[index]))
            size = sum(map(len, packed[2:])) + SLICE_OVERHEAD
            if size > free:
                if len(parts) == self.compiled.task.datagrams_per_cycle:
                    break
                parts.append([])
                free = self.compiled.slice_room + SLICE_OVERHEAD
            parts[-1].append(packed)
            free -= size
            self._next_slice = (index + 1) % len(models)
        return parts

    def _message(self, kind: Kind, target: Address, now: float) -> Message:
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        stamp = self._freshness.stamp(int(now * 1000))
        return Message(kind, self._id, self._serial, 0, stamp, target, self._advertise)

    def _datagram(self, target: Address, body: bytes) -> tuple[Address, bytes]:
        datagram = self.framer.wrap(body)
        counters = self.counters
        counters.sent += 1
        counters.sent_bytes += len(datagram)
        counters.largest_datagram = max(counters.largest_datagram, len(datagram))
        return target, datagram
