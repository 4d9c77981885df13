"""The nodes that one process hosts in an experiment, whatever carries their datagrams."""

import random
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gossip_learning.protocol.learning.model import Example, Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.testbed.experiment.faults import Presence
from gossip_learning.testbed.experiment.settings import Experiment


@dataclass
class Sample:
    """The state of some peers at one cycle, and the traffic of all of them so far."""

    cycle: int
    caches: list[list[list[Slice]]] = field(default_factory=list)
    # Sums over peers, so that samples from several processes add up.
    totals: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    largest_datagram: int = 0
    cpu_seconds: float = 0.0
    # At the last cycle only: for each address, the number of views that hold it.
    in_degrees: Counter[bytes] | None = None

    def add(self, other: "Sample") -> None:
        self.caches += other.caches
        self.totals.update(other.totals)
        self.rejected.update(other.rejected)
        self.largest_datagram = max(self.largest_datagram, other.largest_datagram)
        self.cpu_seconds += other.cpu_seconds
        if self.in_degrees is not None:
            self.in_degrees.update(other.in_degrees)


def flipped(compiled: CompiledTask, label: Any) -> Any:
    """Each class becomes the next one, and a number its negative."""
    return (label + 1) % len(compiled.classes) if compiled.classes else -label


class Population:
    """`numbers` are the peers' places in the whole experiment, from which their seeds follow."""

    def __init__(
        self,
        compiled: CompiledTask,
        experiment: Experiment,
        numbers: Sequence[int],
        shares: Sequence[Sequence[Record]],
    ) -> None:
        self.compiled = compiled
        self.nodes: list[Node] = []
        self._experiment = experiment
        self._numbers = numbers
        self._rng = experiment.rng(f"population {numbers[0]}")
        self._noise = random.SystemRandom() if experiment.seed is None else self._rng
        self._examples = [[self._example(record) for record in share] for share in shares]
        churn = experiment.churn
        self._presence = [Presence(churn, self._rng) for _ in numbers] if churn else None

    def create_node(self, start: float, period: float, **options: Any) -> Node:
        """The next peer's node."""
        place = len(self.nodes)
        rng = self._experiment.rng(f"node {self._numbers[place]}")
        node = Node(self.compiled, rng, start, period=period, **options)
        node.trainer.set_examples(self._examples[place])
        self.nodes.append(node)
        return node

    def is_online(self, place: int, cycle: float) -> bool:
        return self._presence is None or self._presence[place].is_online(cycle)

    def flip_labels(self) -> None:
        for node, examples in zip(self.nodes, self._examples, strict=True):
            node.trainer.set_examples(
                [
                    replace(example, label=flipped(self.compiled, example.label))
                    for example in examples
                ]
            )

    def sample(self, cycle: int, size: int) -> Sample:
        online = [node for place, node in enumerate(self.nodes) if self.is_online(place, cycle)]
        chosen = self._rng.sample(online or self.nodes, min(size, len(online or self.nodes)))
        counters = [node.counters for node in self.nodes]
        sample = Sample(cycle, [[list(kept) for kept in node.trainer.cache] for node in chosen])
        sample.totals.update(
            peers=len(self.nodes),
            online=len(online),
            sent=sum(counter.sent for counter in counters),
            sent_bytes=sum(counter.sent_bytes for counter in counters),
            received=sum(counter.received for counter in counters),
            diverged=sum(node.trainer.diverged for node in self.nodes),
        )
        sample.rejected = _sum(counter.rejected for counter in counters if counter.rejected)
        sample.largest_datagram = max(counter.largest_datagram for counter in counters)
        if cycle == self._experiment.cycles:
            views = (node.membership.view.addresses() for node in self.nodes)
            sample.in_degrees = Counter(address for view in views for address in view)
        return sample

    def _example(self, record: Record) -> Example:
        if self._experiment.epsilon:
            record = randomise(self.compiled, record, self._experiment.epsilon, self._noise)
        return self.compiled.encoder.example(record, noisy=bool(self._experiment.epsilon))


def _sum(counters: Iterable[Counter[Any]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for counter in counters:
        total.update({str(key): count for key, count in counter.items()})
    return total
