"""The peers that one process hosts in an experiment, whatever carries their datagrams."""

import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.model import Example, Flags, Floats, Indices, Integers, Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.protocol.trainer import Trainer, Tray
from gossip_learning.testbed.data.deals import Shares
from gossip_learning.testbed.experiment.faults import Presence
from gossip_learning.testbed.experiment.members import FaultyTrainer, Member, UnreachableNode
from gossip_learning.testbed.experiment.misbehaviour import WITH_WRONG_LABELS, Misbehaviour
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.system.memory import collector_paused

BATCH = 1024


@dataclass
class Sample:
    """The state of some peers at one cycle, and the traffic of all of them so far."""

    cycle: int
    caches: list[list[Slice]] = field(default_factory=list)
    # For the same peers, their estimates of the swarm's peers, records and error.
    estimates: list[list[float]] = field(default_factory=list)
    # Sums over peers, so that samples from several processes add up.
    totals: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    largest_datagram: int = 0
    cpu_seconds: float = 0.0
    # At the last cycle only: for each peer, the number of views that hold it.
    in_degrees: Counter[Any] | None = None

    def add(self, other: "Sample") -> None:
        self.caches += other.caches
        self.estimates += other.estimates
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
    """Records, models and churn. Seeds follow from `numbers`, the peers' places among all."""

    def __init__(
        self,
        compiled: CompiledTask,
        experiment: Experiment,
        numbers: range,
        shares: Sequence[Sequence[Record]],
        total: int,
        panel_size: int | None = None,
    ) -> None:
        """Only a panel of honest peers can be sampled, or as many of a swarm yet to grow."""
        self.compiled = compiled
        self._experiment = experiment
        self._numbers = numbers
        self._rng = experiment.rng(f"population {numbers[0]}")
        self.faulty = experiment.faulty_peers(total)[numbers.start : numbers.stop]
        self.unreachable = experiment.unreachable_peers(total)[numbers.start : numbers.stop]
        self.misbehaviour: Misbehaviour | None = None
        measured = ~self.faulty | (self.faulty.all() and experiment.faulty_peers(total).all())
        self._panel = experiment.generator("panel").permutation(np.flatnonzero(measured))[
            :panel_size
        ]
        self._founders = np.asarray(numbers) < (experiment.grow.first if experiment.grow else 0)
        self._early_panel = np.flatnonzero(self._founders & measured)[:panel_size]
        self._examples = self._encoded(shares)
        batches = experiment.rng(f"batches {numbers[0]}")
        asked = np.union1d(self._panel, self._early_panel)
        self.cohort = Cohort(compiled.layout, batches, len(numbers), asked)
        self.cohort.set_examples(self._examples)
        self.tray = Tray(self.cohort, compiled.codecs)
        self._everyone = np.full(len(numbers), True)
        self._presence = experiment.churn and Presence(
            experiment.churn, len(numbers), experiment.generator(f"churn {numbers[0]}")
        )
        if not compiled.layout.learner.is_wary:  # in the paper, all start at once
            self.cohort.debut.skip(
                np.flatnonzero(np.asarray(numbers) < experiment.acquainted(total))
            )
        # Each would make its own in its first cycle, at many times the cost.
        for start in range(0, len(waiting := np.flatnonzero(self.cohort.debut.is_waiting)), BATCH):
            self.cohort.make_first_model(waiting[start : start + BATCH])
        self.after_cycle(0)

    def create_node(self, place: int, period: float, **options: Any) -> Node:
        """A node around that peer's row. Its first tick is within a period of time zero."""
        rng = self._experiment.rng(f"node {self._numbers[place]}")
        trainer = Trainer(self.tray, place)
        if self.faulty[place]:
            trainer = FaultyTrainer(self.tray, place, lambda: self.misbehaviour)
        kind = (
            UnreachableNode if self.unreachable[place] else Member if self.faulty[place] else Node
        )
        return kind(self.compiled, rng, 0.0, period=period, trainer=trainer, **options)

    def online(self, cycle: float) -> Flags:
        online = self._presence.online(cycle) if self._presence else self._everyone
        return online & self._founders if self._experiment.is_waiting(cycle) else online

    def after_cycle(self, cycle: int) -> None:
        """Let happen what the experiment has in store, once that cycle has been measured."""
        faulty = self._experiment.faulty
        if cycle == self._experiment.flip_labels_at:
            self._relabel(self._everyone)
        if self.misbehaviour:
            self.misbehaviour.begin_cycle()
        elif faulty and cycle == faulty.cycle:
            self.tray.learn()
            if faulty.kind in WITH_WRONG_LABELS:
                self._relabel(self.faulty)
            generator = self._experiment.generator(f"misbehaviour {self._numbers[0]}")
            self.misbehaviour = Misbehaviour(faulty.kind, self.faulty, self.cohort, generator)

    def models(self, index: int, peers: Indices) -> Slice:
        """One slice as each of `peers` sends it."""
        if self.misbehaviour:
            return self.misbehaviour.models(index, peers)
        return self.cohort.outgoing(index, peers)

    def estimates(self, peers: Indices) -> tuple[Integers, Floats]:
        """The census and the error report that each of `peers` sends."""
        reports = self.cohort.error.reports.take(peers, axis=0)
        if self.misbehaviour:
            return self.misbehaviour.censuses(peers), reports
        return self.cohort.census.rows.take(peers, axis=0), reports

    def sample(self, cycle: int, size: int, counters: Sequence[Counters]) -> Sample:
        self.tray.learn()
        online = self.online(cycle)
        panel = self._early_panel if self._experiment.is_waiting(cycle) else self._panel
        candidates = panel[online[panel]].tolist() or panel.tolist()
        chosen = self._rng.sample(candidates, min(size, len(candidates)))
        sample = Sample(cycle, [self.cohort.caches.of(peer) for peer in chosen])
        sample.estimates = self.cohort.estimates(np.array(chosen, np.intp)).tolist()
        sample.totals.update(
            peers=len(online),
            online=int(online.sum()),
            sent=sum(counter.sent for counter in counters),
            sent_bytes=sum(counter.sent_bytes for counter in counters),
            received=sum(counter.received for counter in counters),
            diverged=self.cohort.diverged,
        )
        for counter in counters:
            for reason, count in counter.rejected.items():
                sample.rejected[str(reason)] += count
        sample.largest_datagram = max(counter.largest_datagram for counter in counters)
        return sample

    def sample_nodes(self, cycle: int, size: int, nodes: Sequence[Node]) -> Sample:
        sample = self.sample(cycle, size, [node.counters for node in nodes])
        if cycle == self._experiment.cycles:
            views = (node.membership.view.addresses() for node in nodes)
            sample.in_degrees = Counter(address for view in views for address in view)
        return sample

    @collector_paused()
    def _relabel(self, peers: Flags) -> None:
        self.tray.learn()
        for peer in np.flatnonzero(peers).tolist():
            self._examples[peer] = [
                replace(example, label=flipped(self.compiled, example.label))
                for example in self._examples[peer]
            ]
        self.cohort.set_examples(self._examples)

    @collector_paused()
    def _encoded(self, shares: Sequence[Sequence[Record]]) -> list[list[Example]]:
        compiled, epsilon = self.compiled, self._experiment.epsilon
        encode = compiled.encoder.example
        if epsilon:
            noise = random.SystemRandom() if self._experiment.seed is None else self._rng
            return [
                [encode(randomise(compiled, record, epsilon, noise), noisy=True) for record in held]
                for held in shares
            ]
        if isinstance(shares, Shares):
            return [list(map(encode, held)) for held in shares]
        # With more peers than rows, many hold the same record.
        distinct = {id(record): record for held in shares for record in held}
        examples = {key: encode(record) for key, record in distinct.items()}
        return [[examples[id(record)] for record in held] for held in shares]
