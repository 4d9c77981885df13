"""Turns a peer's messages into datagrams, and counts them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import envelope, message
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.message import MODEL, MODEL_AND_JOIN, VIEW, PackedEntry
from gossip_learning.protocol.wire.slices import PackedSlice

Outgoing: TypeAlias = Sequence[tuple[Address, bytes]]

# The most that msgpack adds around a further slice in a datagram.
SLICE_OVERHEAD = 22
# A request for a view is padded so that the reply, which may be no larger, can hold a whole one.
JOIN_PADDING = 80


def padded_request_size(address_size: int) -> int:
    return JOIN_PADDING + VIEW_SIZE * (address_size + 4)


class Outbox:
    def __init__(
        self,
        compiled: CompiledTask,
        framer: Framer,
        counters: Counters,
        sender: int,
        advertised: Address,
    ) -> None:
        self.sender = sender
        self._compiled = compiled
        self._framer = framer
        self._counters = counters
        self._advertised = advertised
        self._max_size = compiled.task.max_datagram - envelope.MAX_SIZE
        self._serial = 0
        self._next_slice = 0

    def model(
        self,
        target: Address,
        stamp: int,
        model: Callable[[int], PackedSlice],
        entries: Sequence[PackedEntry],
        census: bytes,
        join: bool,
    ) -> Outgoing:
        """`model` gives slices by index. All else goes in the first part."""
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        room = self._max_size - self._framer.overhead
        kind, padded = MODEL, 0
        if join:
            kind, padded = MODEL_AND_JOIN, min(padded_request_size(len(target)), room)
        outgoing: list[tuple[Address, bytes]] = []
        for slices in self._in_parts(model):
            head = (kind, self.sender, self._serial, len(outgoing), stamp, target, self._advertised)
            body = message.pack(head, entries, slices, room, padded, census)
            outgoing.append((target, self._datagram(body)))
            kind, entries, census, padded = MODEL, (), b"", 0
        return outgoing

    def view(
        self, target: Address, stamp: int, entries: Sequence[PackedEntry], request_size: int
    ) -> Outgoing:
        """A reply is never larger than its request, so it amplifies nothing."""
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        room = min(request_size, self._max_size) - self._framer.overhead
        head = (VIEW, self.sender, self._serial, 0, stamp, target, self._advertised)
        body = message.pack(head, entries, (), room)
        return [(target, self._datagram(body))] if len(body) <= room else ()

    def _in_parts(self, model: Callable[[int], PackedSlice]) -> list[list[PackedSlice]]:
        """As many slices as this cycle's datagrams hold, going on from where the last one ended."""
        count = len(self._compiled.codecs)
        parts: list[list[PackedSlice]] = []
        free = 0
        for _ in range(count):
            packed = model(self._next_slice)
            size = sum(map(len, packed[2:])) + SLICE_OVERHEAD
            if size > free:
                if len(parts) == self._compiled.task.datagrams_per_cycle:
                    break
                parts.append([])
                free = self._compiled.slice_room + SLICE_OVERHEAD
            parts[-1].append(packed)
            free -= size
            self._next_slice = (self._next_slice + 1) % count
        return parts

    def _datagram(self, body: bytes) -> bytes:
        datagram, counters = self._framer.wrap(body), self._counters
        size = len(datagram)
        counters.sent += 1
        counters.sent_bytes += size
        if size > counters.largest_datagram:
            counters.largest_datagram = size
        return datagram
