"""Decides in which step of time each datagram arrives, if at all, and holds its load until then."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.per_peer import Floats, Indices, Integers, stacked
from gossip_learning.testbed.experiment.faults import Tally
from gossip_learning.testbed.experiment.settings import Experiment

STEPS_PER_CYCLE = 4
# In periods. A shorter delay counts as none, and a longer one ends at the nearest end of a step.
MIN_DELAY = 0.5 / STEPS_PER_CYCLE
# In place of a step of arrival.
LOST, AT_ONCE = -2, -1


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
    """Rows of one kind on their way, each to its receiver."""

    def __init__(self, deliver: Callable[[Indices, Any], None]) -> None:
        self._deliver = deliver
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
            receivers, load = np.concatenate(groups), stacked(loads, np.concatenate)
            for start in range(0, len(receivers), at_once):
                self._deliver(receivers[start : start + at_once], load[start : start + at_once])
