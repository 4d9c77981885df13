"""Which datagram would carry each slice, and how long it would be: the array form of `Outbox`."""

from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learning.model import Flags, Indices, Integers, Slice
from gossip_learning.protocol.outbox import SLICE_OVERHEAD, padded_request_size
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import census, envelope, message
from gossip_learning.protocol.wire.address import V4_SIZE
from gossip_learning.protocol.wire.frame import MIN_SIZE

ENTRY_SIZE = V4_SIZE + 4
REQUEST_SIZE = MIN_SIZE + padded_request_size(V4_SIZE)
UNSENT = -1
# Msgpack's integers: from each limit on, they take the next size.
_INTEGER_LIMITS = np.array([1 << 7, 1 << 8, 1 << 16, 1 << 32])
_INTEGER_SIZES = np.array([1, 2, 3, 5, 9])


class Burst(NamedTuple):
    """The datagrams of some messages, in order."""

    # For each datagram: its message, and its length.
    messages: Indices
    sizes: Integers
    # For each message: its first datagram.
    firsts: Indices
    # For each slice: every message's row as it would arrive, and its datagram or `UNSENT`.
    slices: list[Slice]
    carriers: Indices


class Packer:
    def __init__(self, compiled: CompiledTask, peers: int, period: float) -> None:
        self._compiled = compiled
        self._period = period
        self._next_slice = np.zeros(peers, np.intp)

    def models(
        self,
        senders: Indices,
        models: list[Slice],
        entries: Integers,
        censuses: Integers,
        join: Flags,
        now: float,
    ) -> Burst:
        pairs = zip(self._compiled.codecs, models, strict=True)
        slices, fields = zip(
            *(codec.as_received(rows[senders]) for codec, rows in pairs), strict=True
        )
        lengths = np.array(fields)
        parts, counts = self._in_parts(senders, lengths.sum(axis=1) + SLICE_OVERHEAD)
        firsts, sent = counts.cumsum() - counts, parts != UNSENT
        carriers = np.where(sent, firsts + parts, UNSENT)
        # An array of the index, the age, and byte strings that each state their length.
        packed = 1 + _integer_size(np.arange(len(slices))[:, None])
        packed = packed + _integer_size(np.array([rows.age for rows in slices]))
        packed += (lengths + 2 + (lengths > 255)).sum(axis=1)
        sizes = np.bincount(carriers[sent], packed[sent]).astype(np.intp) + self._bare_size(now)
        first_sizes = sizes[firsts] + census.sizes(censuses) + 2
        room = self._compiled.task.max_datagram - envelope.MAX_SIZE - first_sizes
        first_sizes += ENTRY_SIZE * np.minimum(
            np.count_nonzero(entries, axis=1), room // ENTRY_SIZE
        )
        sizes[firsts] = np.maximum(first_sizes, join * REQUEST_SIZE)
        return Burst(np.arange(len(senders)).repeat(counts), sizes, firsts, list(slices), carriers)

    def reply_sizes(self, entries: Integers, now: float) -> Integers:
        sizes: Integers = self._bare_size(now) + ENTRY_SIZE * np.count_nonzero(entries, axis=1)
        return sizes

    def _bare_size(self, now: float) -> int:
        """Without entries and slices, for a peer that has sent one message each period."""
        stamp = int(now * self._period * 1000)
        head = (message.MODEL, 1 << 62, int(now) + 1, 0, stamp, bytes(V4_SIZE), b"")
        return MIN_SIZE + len(message.pack(head, (), (), REQUEST_SIZE))

    def _in_parts(self, senders: Indices, sizes: Integers) -> tuple[Indices, Indices]:
        """Each slice's part of its message, by (slice, sender), and each message's count."""
        room = self._compiled.slice_room + SLICE_OVERHEAD
        parts, each = np.full(sizes.shape, UNSENT), np.arange(len(senders))
        counts, free = np.zeros_like(each), np.zeros_like(each)
        index, going = self._next_slice[senders], np.full(len(senders), True)
        for _ in sizes:
            size = sizes[index, each]
            opens = size > free
            going &= ~opens | (counts < self._compiled.task.datagrams_per_cycle)
            counts += opens & going
            free[opens] = room
            free -= size
            parts[index, each] = np.where(going, counts - 1, UNSENT)
            index = (index + going) % len(sizes)
        self._next_slice[senders] = index
        return parts, counts


def _integer_size(numbers: Integers) -> Integers:
    return _INTEGER_SIZES[_INTEGER_LIMITS.searchsorted(numbers, "right")]
