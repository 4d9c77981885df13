"""Turns a peer's messages into datagrams, and counts them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.overlay.interface import Overlay, Plan
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.protocol.task.compiled import RESERVED_BYTES, CompiledTask
from gossip_learning.protocol.wire import envelope, message
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.message import (
    MODEL,
    MODEL_AND_JOIN,
    NO_ESTIMATES,
    NONE_WANTED,
    VIEW,
    PackedEntry,
    PackedSlice,
)

Outgoing: TypeAlias = Sequence[tuple[Address, bytes]]
# Gives a slice by its index, or None if it is not to be sent.
Model: TypeAlias = Callable[[int], PackedSlice | None]

# The most that msgpack adds around a further slice in a datagram.
SLICE_OVERHEAD = 22
# The largest size of a reply without its slices, view entries and estimates.
MAX_HEAD_SIZE = 88
# A request for a view is padded so that the reply, which may be no larger, can hold a whole one.
JOIN_PADDING = 80
# The most that a quiet peer's message holds, whatever its view.
QUIET_ROOM = 240


def padded_request_size(address_size: int) -> int:
    return JOIN_PADDING + VIEW_SIZE * (address_size + 4)


@dataclass(slots=True)
class _Part:
    """One datagram's part of the model: `count` slices from the `first` on, in `size` bytes."""

    first: int
    count: int = 0
    size: int = 0
    slices: list[PackedSlice] = field(default_factory=list)


class Outbox:
    def __init__(
        self, compiled: CompiledTask, framer: Framer, overlay: Overlay, sender: int
    ) -> None:
        self._compiled, self._framer, self._sender = compiled, framer, sender
        self.counters = Counters()
        self._advertised, self._period = overlay.advertised, overlay.tempo.period
        self._max_size = compiled.task.max_datagram - envelope.MAX_SIZE
        self._serial = self._next_slice = 0

    def model(self, plan: Plan, stamp: int, model: Model, estimates: Sequence[bytes]) -> Outgoing:
        """A cycle's message. Its first datagram also carries the view entries and the estimates."""
        target, entries, (census, error, *_) = plan.target, plan.entries, (*estimates, b"")
        assert target is not None
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        room = self._max_size - self._framer.overhead
        room = min(room, QUIET_ROOM) if plan.quiet else room
        kind = MODEL_AND_JOIN if plan.wants_view else MODEL
        padded = padded_request_size(len(target)) if plan.wants_view else 0
        # A hidden peer gives the target's address as its own, which no peer adds to its view.
        advertised = target if plan.is_hidden else self._advertised
        outgoing: list[tuple[Address, bytes]] = []
        period, quiet = self._period, plan.quiet
        for part in [_Part(0)] if quiet else self._in_parts(model, plan.wants_model):
            wanted = NONE_WANTED
            if plan.wants_model:
                wanted = range(part.first, part.first + part.count)
                padded += part.size + RESERVED_BYTES
            head = (kind, self._sender, self._serial, len(outgoing), stamp, target, advertised)
            tail = census, wanted, error, period, quiet
            body = message.pack(head, entries, part.slices, room, min(padded, room), *tail)
            outgoing.append((target, self._datagram(body)))
            kind, entries, census, error, period, padded = MODEL, [], b"", b"", 0, 0
        return outgoing

    def reply(
        self,
        target: Address,
        request_size: int,
        part: int,
        stamp: int,
        entries: Sequence[PackedEntry],
        slices: Iterable[PackedSlice] = (),
        estimates: Sequence[bytes] = NO_ESTIMATES,
        age: int = 0,
    ) -> Outgoing:
        """A reply is never larger than its request, so it amplifies nothing."""
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        room = min(request_size, self._max_size) - self._framer.overhead
        head = (VIEW, self._sender, self._serial, part, stamp, target, self._advertised)
        fitting: list[PackedSlice] = []
        size = MAX_HEAD_SIZE
        for packed in slices:
            # Packing is the exact test, and is needed only near the limit.
            size += SLICE_OVERHEAD + sum(map(len, packed[2:]))
            if size > room and len(message.pack(head, (), [*fitting, packed], room)) > room:
                break
            fitting.append(packed)
        period, (census, error, *_) = 0 if part else self._period, (*estimates, b"")
        body = message.pack(
            head, entries, fitting, room, 0, census, NONE_WANTED, error, period, age
        )
        return [(target, self._datagram(body))] if len(body) <= room else ()

    def _in_parts(self, model: Model, at_largest: bool) -> list[_Part]:
        """As many slices as this cycle's datagrams hold, going on from where the last one ended.

        A request counts each slice `at_largest`, so that the reply has room for the same slices.
        So does a `Model`, so that its rounds are equally long.
        """
        at_largest |= self._compiled.learner.is_model
        codecs, room = self._compiled.layout.codecs, self._compiled.slice_room + SLICE_OVERHEAD
        parts: list[_Part] = []
        for _ in codecs:
            index = self._next_slice
            packed = model(index)
            size = SLICE_OVERHEAD + (
                sum(map(len, packed[2:])) if packed and not at_largest else codecs[index].largest
            )
            if not parts or parts[-1].size + size > room:
                if len(parts) == self._compiled.task.datagrams_per_cycle:
                    break
                parts.append(_Part(index))
            parts[-1].count += 1
            parts[-1].size += size
            if packed:
                parts[-1].slices.append(packed)
            self._next_slice = (index + 1) % len(codecs)
            if not self._next_slice and self._compiled.learner.is_model:
                break  # or a round would send some slices, and so their masks, twice
        return parts

    def _datagram(self, body: bytes) -> bytes:
        datagram, counters = self._framer.wrap(body), self.counters
        counters.sent += 1
        counters.sent_bytes += len(datagram)
        counters.largest_datagram = max(counters.largest_datagram, len(datagram))
        return datagram
