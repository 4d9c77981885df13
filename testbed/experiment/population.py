"""The peers that one process hosts in an experiment, whatever carries their datagrams."""

import random
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gossip_learning.protocol.counters import Counters
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.alone import fitted_alone
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.overlay.reach import SILENT_CYCLES
from gossip_learning.protocol.paper.trainer import PaperTrainer
from gossip_learning.protocol.per_peer import Flags
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import randomise
from gossip_learning.testbed.data.deals import Shares
from gossip_learning.testbed.experiment.hosted import Host, HostedNode
from gossip_learning.testbed.experiment.misbehaviour import Member, Misbehaviour
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.limits import collector_paused

BATCH = 1024
WITH_WRONG_LABELS = ("labels", "boasting")
SCALING_FACTOR = 1e6


@dataclass
class Sample:
    """The state of some peers at one cycle, and the traffic of all of them so far."""

    cycle: int
    caches: list[list[Any]] = field(default_factory=list)
    # For the same peers, their estimates of the swarm's peers, records and error.
    estimates: list[list[float]] = field(default_factory=list)
    # Sums over peers, so that samples from several processes add up.
    totals: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    largest_datagram: int = 0
    cpu_seconds: float = 0.0
    # What went wrong in a user's learner.
    failure: str | None = None
    # At the last cycle only: for each peer, the number of views that hold it.
    in_degrees: Counter[Any] | None = None
    # For each peer with test rows of its own, by its number: a cache of its freshest model alone.
    own: dict[int, list[Any]] = field(default_factory=dict)
    # Over real sockets: for each process, what its faults have done so far.
    faults: list[dict[str, Any]] = field(default_factory=list)
    # What happened to the swarm since the last sample, in sentences.
    events: list[str] = field(default_factory=list)
    # At the last cycle, if a study asks: for each process, the code that it has run.
    code: list[Any] = field(default_factory=list)

    def add(self, other: "Sample") -> None:
        self.caches += other.caches
        self.estimates += other.estimates
        self.own |= other.own
        self.faults += other.faults
        self.code += other.code
        self.totals.update(other.totals)
        self.rejected.update(other.rejected)
        self.largest_datagram = max(self.largest_datagram, other.largest_datagram)
        self.cpu_seconds += other.cpu_seconds
        self.failure = self.failure or other.failure
        if other.in_degrees is not None:
            self.in_degrees = self.in_degrees or Counter()
            self.in_degrees.update(other.in_degrees)


def flipped(compiled: CompiledTask, label: Any) -> Any:
    """Each class becomes the next one, and a number its negative."""
    return (label + 1) % len(compiled.classes) if compiled.classes else -label


def with_flipped_labels(compiled: CompiledTask, examples: Sequence[Example]) -> list[Example]:
    return [replace(each, label=flipped(compiled, each.label)) for each in examples]


def in_wrong_units(compiled: CompiledTask, examples: Sequence[Example]) -> list[Example]:
    return [replace(e, row=e.row._replace(dense=e.row.dense * SCALING_FACTOR)) for e in examples]


def as_learned(
    compiled: CompiledTask, records: Sequence[Record], epsilon: float | None, noise: random.Random
) -> list[Example]:
    encode = compiled.encoder.example
    if not epsilon:
        return list(map(encode, records))
    return [encode(randomise(compiled, record, epsilon, noise), noisy=True) for record in records]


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
        owners: Collection[int] = (),
    ) -> None:
        """Samples come from `panel_size` honest peers. Until a swarm grows, they are its first.

        `owners` have test rows of their own, so every sample also has their freshest models.
        """
        self.compiled = compiled
        self._experiment = experiment
        self._numbers = numbers
        self._rng = experiment.rng(f"population {numbers[0]}")
        faulty = experiment.faulty_peers(total)
        self.faulty = faulty[numbers.start : numbers.stop]
        self.unreachable = experiment.unreachable_peers(total)[numbers.start : numbers.stop]
        self.misbehaviour: Misbehaviour | None = None
        measured = ~self.faulty | faulty.all()
        shuffled = experiment.generator("panel").permutation(np.flatnonzero(measured))
        self._panel = shuffled[:panel_size]
        founders = np.asarray(numbers) < (experiment.grow.first if experiment.grow else 0)
        self._early_panel = np.flatnonzero(founders & measured)[:panel_size]
        self._owners = np.flatnonzero(np.isin(numbers, list(owners)) & measured)
        self._examples = self._encoded(shares)
        batches = experiment.rng(f"batches {numbers[0]}")
        asked = np.full(len(numbers), False)
        asked[self._panel] = asked[self._early_panel] = asked[self._owners] = True
        self.trainers = compiled.new_trainer(batches, asked)
        self.trainers.set_shares(self._examples, np.array([*map(len, self._examples)]))
        if topology := experiment.topology:
            self.trainers.neighbours[:] = np.diff(topology.starts)[numbers]
        # What gives the peers' `outgoing` slices and their `reports`.
        self.speaker: Trainer | Misbehaviour = self.trainers
        self.host = Host(compiled, self.trainers)
        self.online = experiment.attendance(numbers)
        self._total = total
        if isinstance(self.trainers, PaperTrainer):
            # These start at once. The others make their first models now, as a batch is far faster.
            starters = np.asarray(numbers) < experiment.acquainted(total)
            self.trainers.withholding.withheld[starters] = False
            for rows in np.array_split(np.flatnonzero(~starters), 1 + len(numbers) // BATCH):
                self.trainers.make_first_model(rows)
        self.after_cycle(0)

    def create_node(self, place: int, period: float, **options: Any) -> HostedNode:
        """A node around that peer's row."""
        rng = self._experiment.rng(f"node {self._numbers[place]}")
        is_faulty, is_unreachable = bool(self.faulty[place]), bool(self.unreachable[place])
        options["neighbours_only"] = self._experiment.topology is not None
        kind = Member if is_faulty or is_unreachable else HostedNode
        node = kind(self.host, rng, place, period=period, **options)
        if isinstance(node, Member):
            node.is_unreachable = is_unreachable
            node.misbehaviour = lambda: self.misbehaviour if is_faulty else None
        return node

    def after_cycle(self, cycle: int) -> None:
        """Flip the labels or start the faulty peers, if that is due after this cycle."""
        faulty, start = self._experiment.faulty, self._experiment.faulty_from or 0
        if cycle == self._experiment.flip_labels_at:
            self._change(np.full(len(self._numbers), True), with_flipped_labels)
        if self.misbehaviour:
            self.misbehaviour.begin_cycle()
        elif faulty and cycle == start:
            self.host.learn()
            if faulty.kind in WITH_WRONG_LABELS:
                self._change(self.faulty, with_flipped_labels)
            elif faulty.kind == "scaling":
                self._change(self.faulty, in_wrong_units)
            generator = self._experiment.generator(f"misbehaviour {self._numbers[0]}")
            self.misbehaviour = Misbehaviour(faulty.kind, self.faulty, self.trainers, generator)
            self.speaker = self.misbehaviour

    def sample(self, cycle: int, size: int, counters: Sequence[Counters]) -> Sample:
        self.host.learn()
        online = self.online(cycle)
        panel = self._early_panel if self._experiment.is_waiting(cycle) else self._panel
        candidates = panel[online[panel]].tolist() or panel.tolist()
        chosen = self._rng.sample(candidates, min(size, len(candidates)))
        sample = Sample(cycle, [self._cache_of(peer, cycle) for peer in chosen])
        for peer in self._owners.tolist():
            sample.own[self._numbers[peer]] = self._cache_of(peer, cycle, last=1)
        sample.estimates = self.trainers.swarm(np.array(chosen, np.intp)).tolist()
        sample.failure = self.compiled.layout.learner.failure
        sample.totals.update(
            peers=len(online),
            online=int(online.sum()),
            sent=sum(counter.sent for counter in counters),
            sent_bytes=sum(counter.sent_bytes for counter in counters),
            received=sum(counter.received for counter in counters),
            diverged=self.trainers.diverged,
        )
        for counter in counters:
            for reason, count in counter.rejected.items():
                sample.rejected[str(reason)] += count
        sample.largest_datagram = max(counter.largest_datagram for counter in counters)
        return sample

    def sample_nodes(self, cycle: int, size: int, nodes: Sequence[Node]) -> Sample:
        sample = self.sample(cycle, size, [node.counters for node in nodes])
        if cycle == self._experiment.cycles:
            views = (node.overlay.peers() for node in nodes)
            sample.in_degrees = Counter(address for view in views for address in view)
        return sample

    def _cache_of(self, peer: int, cycle: int, last: int = CACHE_SIZE) -> list[Slice]:
        """A peer that no swarm has given a model answers from its own records, as a daemon does."""
        cache, layout = self.trainers.cache.snapshots(last, peer), self.compiled.layout
        if not isinstance(layout, FlatLayout) or cache[0].age[-1]:
            return cache
        has_waited = cycle > SILENT_CYCLES * layout.cycles_per_round or self._total == 1
        return [fitted_alone(layout, self._examples[peer], self._rng)] if has_waited else cache

    @collector_paused()
    def _change(self, peers: Flags, changed: Callable[..., list[Example]]) -> None:
        self.host.learn()
        for peer in np.flatnonzero(peers).tolist():
            self._examples[peer] = changed(self.compiled, self._examples[peer])
        self.trainers.set_shares(self._examples, self.trainers.records.held * peers)

    @collector_paused()
    def _encoded(self, shares: Sequence[Sequence[Record]]) -> list[list[Example]]:
        compiled, epsilon = self.compiled, self._experiment.epsilon
        encode = compiled.encoder.example
        if epsilon or isinstance(shares, Shares):
            noise = random.SystemRandom() if self._experiment.seed is None else self._rng
            return [as_learned(compiled, held, epsilon, noise) for held in shares]
        # With more peers than rows, many hold the same record.
        distinct = {id(record): record for held in shares for record in held}
        examples = {key: encode(record) for key, record in distinct.items()}
        return [[examples[id(record)] for record in held] for held in shares]
