"""Which datagram would carry each slice, and how long it would be: the array form of `Outbox`."""

from collections.abc import Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.outbox import SLICE_OVERHEAD, padded_request_size
from gossip_learning.protocol.overlay.tempo import Tempo
from gossip_learning.protocol.per_peer import Flags, Indices, Integers
from gossip_learning.protocol.task.compiled import RESERVED_BYTES, CompiledTask
from gossip_learning.protocol.wire import envelope, message
from gossip_learning.protocol.wire.address import V4_SIZE
from gossip_learning.protocol.wire.frame import MIN_SIZE
from gossip_learning.testbed.simulator.arrays.membership import Plans

ENTRY_SIZE = V4_SIZE + 4
REQUEST_SIZE = MIN_SIZE + padded_request_size(V4_SIZE)
UNSENT = -1
# Msgpack's integers: from each limit on, they take the next size.
_INTEGER_LIMITS = np.array([1 << 7, 1 << 8, 1 << 16, 1 << 32])
_INTEGER_SIZES = np.array([1, 2, 3, 5, 9])


class Burst(NamedTuple):
    """The datagrams of some messages, in order."""

    # For each datagram: its message, its length, and the first and the number of slices it wants.
    messages: Indices
    sizes: Integers
    wanted: Integers
    # For each message: its first datagram.
    firsts: Indices
    # For each slice: every message's row as it would arrive, and its datagram or `UNSENT`.
    slices: list[Slice]
    carriers: Indices


class Packer:
    """`models` have a row of each slice for each message. It goes only where `shown` is true."""

    def __init__(self, compiled: CompiledTask, peers: int, period: float) -> None:
        self._compiled = compiled
        self._period = period
        # Beyond the one byte of a period that is left out.
        self._period_size = _integer_size(np.array(Tempo(period).period)) - 1
        self._next_slice = np.zeros(peers, np.intp)
        self._largest = np.array([[codec.largest] for codec in compiled.layout.codecs])
        self._room = compiled.task.max_datagram - envelope.MAX_SIZE

    def messages(
        self, plans: Plans, models: Sequence[Slice], shown: Flags, estimates: Integers, now: float
    ) -> Burst:
        """`estimates` are the sizes of each message's reports."""
        slices, *measured = zip(*starmap(self.as_received, enumerate(models)), strict=True)
        lengths, packed = np.array(measured)
        rooms = np.where(plans.wants_model, self._largest, lengths) + SLICE_OVERHEAD
        starts = self._next_slice[plans.senders]
        parts, counts = self._in_parts(plans.senders, rooms)
        firsts, placed = counts.cumsum() - counts, parts != UNSENT
        messages, places = np.arange(len(counts)).repeat(counts), (firsts + parts)[placed]
        sizes = np.bincount(places, (packed * shown)[placed]).astype(np.intp)
        sizes += self._bare_size(now)
        sizes[firsts] = self._filled(sizes[firsts], plans.entries, estimates)
        asking, runs = plans.wants_model[messages], np.bincount(places)
        padded = asking * (np.bincount(places, rooms[placed]).astype(np.intp) + RESERVED_BYTES)
        padded[firsts] += plans.wants_view * padded_request_size(V4_SIZE)
        sizes = np.maximum(sizes, np.minimum(padded + MIN_SIZE, self._room))
        before = runs.cumsum() - runs
        wanted = np.array([starts[messages] + before - before[firsts][messages], runs * asking]).T
        carriers = np.where(placed & shown, firsts + parts, UNSENT)
        return Burst(messages, sizes, wanted, firsts, list(slices), carriers)

    def as_received(self, index: int, models: Slice) -> tuple[Slice, Integers, Integers]:
        """Rows of a slice as they arrive, the length of their byte strings, and their size."""
        arrived, each = self._compiled.layout.codecs[index].as_received(models)
        lengths = np.array(each)
        # An array of the index, the age, and byte strings that each state their length.
        size = 1 + _integer_size(np.array(index)) + _integer_size(arrived.age)
        return arrived, lengths.sum(axis=0), size + (lengths + 2 + (lengths > 255)).sum(axis=0)

    def reply_sizes(
        self, slices: Integers, entries: Integers, estimates: Integers, now: float
    ) -> Integers:
        """From the sizes of each one's slices and estimates."""
        return self._filled(self._bare_size(now) + slices, entries, estimates)

    def _filled(self, sizes: Integers, entries: Integers, estimates: Integers) -> Integers:
        """With the estimates and the period, and as many entries as fit."""
        estimates = estimates + self._period_size
        fitting = (self._room - sizes - estimates) // ENTRY_SIZE
        filled: Integers = (
            sizes + estimates + ENTRY_SIZE * np.minimum(np.count_nonzero(entries, axis=1), fitting)
        )
        return filled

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
