"""Which datagram would carry each slice, how long it would be, and in which step it arrives.

A datagram's length is a formula. Msgpack's numbers vary in length, so it may be a few bytes off.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.outbox import QUIET_ROOM, SLICE_OVERHEAD, padded_request_size
from gossip_learning.protocol.per_peer import Batch, Flags, Floats, Indices, Integers, only, stacked
from gossip_learning.protocol.task.compiled import RESERVED_BYTES, CompiledTask
from gossip_learning.protocol.wire import envelope
from gossip_learning.protocol.wire.address import V4_SIZE
from gossip_learning.protocol.wire.frame import MIN_SIZE
from gossip_learning.testbed.experiment.faults import Tally
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.membership import Plans

STEPS_PER_CYCLE = 4
# In periods. A shorter delay counts as none, and a longer one ends at the nearest end of a step.
MIN_DELAY = 0.5 / STEPS_PER_CYCLE
# In place of a step of arrival.
LOST, AT_ONCE = -2, -1
# The usual bytes of an empty datagram, around a slice's own bytes, and of a view's entry.
HEAD_SIZE, SLICE_SIZE, ENTRY_SIZE = MIN_SIZE + 43, 10, V4_SIZE + 4
UNSENT = -1


class Burst(NamedTuple):
    """The datagrams of some messages, in order."""

    # For each datagram: its message, its length, and the first and the number of slices it wants.
    messages: Indices
    sizes: Integers
    wanted: Integers
    # For each message: its first datagram.
    firsts: Indices
    # By (slice, message): its datagram, or `UNSENT`.
    carriers: Indices


class Packer:
    """The array form of `Outbox`."""

    def __init__(self, compiled: CompiledTask, peers: int) -> None:
        self._compiled, self._next_slice = compiled, np.zeros(peers, np.intp)
        self._largest = np.array([[codec.largest] for codec in compiled.layout.codecs])
        self._room = compiled.task.max_datagram - envelope.MAX_SIZE

    def messages(self, plans: Plans, lengths: Integers, shown: Flags, reports: Integers) -> Burst:
        """`lengths` and `shown` are by (slice, message). `reports` are their bytes in each."""
        at_largest = plans.wants_model | self._compiled.learner.is_model
        rooms = np.where(at_largest, self._largest, lengths) + SLICE_OVERHEAD
        starts = self._next_slice[plans.senders]
        parts, counts = self._in_parts(plans.senders, rooms, plans.quiet > 0)
        firsts, placed = counts.cumsum() - counts, parts != UNSENT
        messages, places = np.arange(len(counts)).repeat(counts), (firsts + parts)[placed]
        summed = partial(np.bincount, places, minlength=len(messages))
        loads = summed(((SLICE_SIZE + lengths) * shown)[placed]).astype(np.intp)
        sizes = HEAD_SIZE + loads
        sizes[firsts] = self.size(loads[firsts] + reports, plans.entries)
        asking, runs = plans.wants_model[messages], summed()
        padded = asking * (summed(rooms[placed]).astype(np.intp) + RESERVED_BYTES)
        padded[firsts] += plans.wants_view * padded_request_size(V4_SIZE)
        room = np.where(plans.quiet[messages], QUIET_ROOM + MIN_SIZE, self._room)
        sizes = np.maximum(sizes, np.minimum(padded + MIN_SIZE, room))
        before = runs.cumsum() - runs
        wanted = np.array([starts[messages] + before - before[firsts][messages], runs * asking]).T
        carriers = np.where(placed & shown, firsts + parts, UNSENT)
        return Burst(messages, sizes, wanted, firsts, carriers)

    def due(self, senders: Indices) -> list[int]:
        """The slices that may be in these peers' next messages."""
        count, most = len(self._largest), self._compiled.task.datagrams_per_cycle
        if count <= most or not self._compiled.learner.is_model:
            return [*range(count)]
        starts = np.unique(self._next_slice[senders]).tolist()
        return sorted({n for start in starts for n in range(start, min(start + most, count))})

    def size(self, load: Integers, entries: Integers) -> Integers:
        """With so many bytes of slices and reports, and as many of these entries as fit."""
        fitting = (self._room - HEAD_SIZE - load) // ENTRY_SIZE
        count: Integers = np.minimum(np.count_nonzero(entries, axis=1), fitting)
        return HEAD_SIZE + load + ENTRY_SIZE * count

    def _in_parts(
        self, senders: Indices, sizes: Integers, are_quiet: Flags
    ) -> tuple[Indices, Indices]:
        """Each slice's part of its message, by (slice, sender), and each message's count."""
        room = self._compiled.slice_room + SLICE_OVERHEAD
        parts, each = np.full(sizes.shape, UNSENT), np.arange(len(senders))
        counts, free = are_quiet.astype(np.intp), np.zeros_like(each)
        index, going = self._next_slice[senders], ~are_quiet
        for _ in sizes:
            size = sizes[index, each]
            opens = size > free
            going &= ~opens | (counts < self._compiled.task.datagrams_per_cycle)
            counts += opens & going
            free[opens] = room
            free -= size
            parts[index, each] = np.where(going, counts - 1, UNSENT)
            index = (index + going) % len(sizes)
            going &= (index > 0) | (not self._compiled.learner.is_model)
            if not going.any():
                break
        self._next_slice[senders] = index
        return parts, counts


class Network:
    """Times are in periods. What arrives in a step does so after that step's peers have sent."""

    def __init__(self, experiment: Experiment) -> None:
        self.counters = Counters()
        self.tally = Tally()
        self._experiment = experiment
        self._generator = experiment.generator("faults")

    def transmit(
        self, senders: Indices, receivers: Indices, sizes: Integers, times: Floats
    ) -> Indices:
        """The step of each datagram's arrival."""
        counters, tally, experiment = self.counters, self.tally, self._experiment
        counters.sent += len(sizes)
        counters.sent_bytes += int(sizes.sum())
        counters.largest_datagram = int(sizes.max(initial=counters.largest_datagram))
        if not experiment.has_faults:
            return np.full(len(sizes), AT_ONCE)
        cut = experiment.separates(senders, receivers, times)
        dropped = ~cut & (self._generator.random(len(sizes)) < experiment.drop)
        tally.offered += len(sizes)
        tally.partitioned += int(cut.sum())
        tally.dropped += int(dropped.sum())
        delays = self._generator.uniform(*experiment.delay, len(sizes))
        steps = np.floor((times + delays) * STEPS_PER_CYCLE - 0.5).astype(np.intp)
        return np.select([cut | dropped, delays <= MIN_DELAY], [LOST, AT_ONCE], steps)


class Transit:
    """Rows of one kind on their way, each to its receiver, which must then be `online`."""

    def __init__(
        self, online: Callable[[], Flags], deliver: Callable[[Indices, Any], None]
    ) -> None:
        self._online, self._arrive = online, deliver
        self._due: defaultdict[int, list[tuple[Indices, Any]]] = defaultdict(list)

    def send(self, arrivals: Indices, receivers: Indices, load: Any) -> None:
        if (arrivals == AT_ONCE).all():
            self._deliver(receivers, load)
            return
        order = np.argsort(arrivals, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(arrivals[order])) + 1):
            arrival = int(arrivals[rows[0]])
            if arrival == AT_ONCE:
                self._deliver(receivers[rows], load[rows])
            elif arrival != LOST:
                self._due[arrival].append((receivers[rows], load[rows]))

    def deliver_due(self, step: int, at_once: int) -> None:
        if step in self._due:
            groups, loads = zip(*self._due.pop(step), strict=True)
            receivers = np.concatenate(groups)
            is_batch = isinstance(loads[0], Batch)
            load = stacked(loads, np.concatenate) if is_batch else np.concatenate(loads)
            for start in range(0, len(receivers), at_once):
                self._deliver(receivers[start : start + at_once], load[start : start + at_once])

    def _deliver(self, receivers: Indices, load: Any) -> None:
        if heard := only(self._online()[receivers], receivers, load):
            self._arrive(*heard)
