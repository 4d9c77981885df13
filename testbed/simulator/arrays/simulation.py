"""The paper's Algorithm 1 for a wave of peers at a time: the array form of `protocol.node`."""

from collections import Counter

import numpy as np

from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.node import JITTER, wait_in_periods
from gossip_learning.protocol.per_peer import Flags, Indices, Value
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.memory import require_memory, reuse_freed_memory
from gossip_learning.testbed.experiment.audit import Audit
from gossip_learning.testbed.experiment.population import Population, Sample
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.simulator.arrays.exchange import Exchange
from gossip_learning.testbed.simulator.arrays.membership import NOBODY, Memberships
from gossip_learning.testbed.simulator.arrays.neighbours import Neighbourhoods
from gossip_learning.testbed.simulator.arrays.network import MIN_DELAY, STEPS_PER_CYCLE
from gossip_learning.testbed.simulator.arrays.packing import Packer
from gossip_learning.testbed.simulator.matching import Matchings

# A wave is large enough to hide the cost of a call, and small enough for the processor's caches.
WEIGHTS_PER_WAVE = 1 << 19
MAX_WAVE = 2048
# About what a peer takes beside its models: its view, timer, census and one small record.
BYTES_PER_PEER = 1500


def wave_size(layout: Layout) -> int:
    widest = max(model.weights.size for model in layout.initial)
    return min(max(WEIGHTS_PER_WAVE // widest, 1), MAX_WAVE)


def _bytes_in(value: object) -> int:
    return (
        sum(map(_bytes_in, value.fields()))
        if isinstance(value, Value)
        else np.asarray(value).nbytes
    )


def _require_room(layout: Layout, experiment: Experiment, peers: int, owners: int) -> None:
    in_flight = (1 - experiment.drop) * min(sum(experiment.delay) / 2, experiment.cycles or 0)
    model, snapshot = (sum(map(_bytes_in, m)) for m in (layout.initial, layout.initial_snapshots))
    needed = peers * ((2 + 1.5 * layout.learner.is_model + in_flight) * model + BYTES_PER_PEER)
    needed += min(peers, experiment.panel_size + owners) * CACHE_SIZE * snapshot
    require_memory(needed, f"{peers:,} peers' models", "lower --peers")


class ArraySimulation:
    """Times are in periods."""

    def __init__(self, dataset: Dataset, experiment: Experiment, matching: bool = False) -> None:
        compiled, count = CompiledTask(dataset.task), len(dataset.shares)
        self.period = experiment.period or dataset.task.period
        _require_room(compiled.layout, experiment, count, len(dataset.own_test_rows))
        self._experiment = experiment
        self._generator = experiment.generator("schedule")
        self.population = Population(
            compiled,
            experiment,
            range(count),
            dataset.shares,
            count,
            experiment.panel_size,
            dataset.own_test_rows,
        )
        kind = Neighbourhoods if experiment.topology else Memberships
        self.memberships = kind(count, experiment, compiled.learner.is_model)
        self._matchings = Matchings(experiment, count) if matching and count > 1 else None
        self._wave, packer = wave_size(compiled.layout), Packer(compiled, count, self.period)
        self.audit = Audit(compiled, dataset, experiment) if experiment.audit else None
        self._exchange = Exchange(
            self.population,
            self.memberships,
            experiment,
            packer,
            self._wave,
            self._generator,
            self.audit,
        )
        self.tally = self._exchange.network.tally
        self._next_tick = self._generator.random(count)
        self._cycles = np.zeros(count, np.intp)
        self._step = 0
        reuse_freed_memory()

    def run_until(self, cycle: int) -> None:
        """In the last cycle, run on until every peer has sent as often as the others."""
        if cycle == self._experiment.cycles:
            while np.isfinite(self._next_tick).any():
                self._advance()
        while self._step < cycle * STEPS_PER_CYCLE:
            self._advance()

    def sample(self, cycle: int) -> Sample:
        sample = self.population.sample(cycle, SAMPLED_PEERS, [self._exchange.network.counters])
        if cycle == self._experiment.cycles:
            degrees = np.bincount(self.memberships.known_peers())
            sample.in_degrees = +Counter(dict(enumerate(degrees.tolist())))
        return sample

    @property
    def _now(self) -> float:
        return (self._step + 0.5) / STEPS_PER_CYCLE

    def _advance(self) -> None:
        self._exchange.now = self._now
        due = np.flatnonzero(self._next_tick < (self._step + 1) / STEPS_PER_CYCLE)
        senders = due[self.population.online(self._now)[due]]
        senders = senders[np.argsort(self._next_tick[senders])]
        for start in range(0, len(senders), self._wave):
            self._tick(senders[start : start + self._wave])
        self._next_tick[due] += wait_in_periods(self._generator.normal(0, JITTER, len(due)))
        self._cycles[due] += 1
        self._next_tick[due[self._cycles[due] == (self._experiment.cycles or 0)]] = np.inf
        self._exchange.deliver_due(self._step)
        self._step += 1

    def _tick(self, peers: Indices) -> None:
        trainers, memberships = self.population.trainers, self.memberships
        plans = memberships.begin_cycle(peers, self._now, trainers[peers].is_new)
        for rows, group in trainers.by_group(peers):
            group.begin_cycle(
                memberships.are_alone(peers[rows]), memberships.have_view(peers[rows])
            )
        if self._matchings:
            plans = plans._replace(targets=self._matchings.targets(peers, self._cycles[peers]))
        # A peer passes on what reached it before its tick, so it must send after that has come.
        # The optimiser's messages are made already.
        later = _hears_first(peers, plans.targets) & (self._experiment.delay[0] <= MIN_DELAY)
        later &= not self.population.compiled.learner.is_model
        for turn in (~later, later):
            if len(sending := np.flatnonzero(turn & (plans.targets != NOBODY))):
                self._exchange.send(plans.of(sending), self._next_tick)
        if len((further := memberships.further_calls(plans)).senders):
            self._exchange.send(further, self._next_tick)
        if (misbehaviour := self.population.misbehaviour) and misbehaviour.kind == "flood":
            flooders = np.flatnonzero(self.population.faulty[peers])
            self._exchange.flood(plans.of(flooders), self._next_tick)


def _hears_first(senders: Indices, targets: Indices) -> Flags:
    """For senders in order of time, whether each is the target of an earlier one."""
    named, first = np.unique(targets, return_index=True)
    places = np.minimum(named.searchsorted(senders), len(named) - 1)
    hears: Flags = (named[places] == senders) & (first[places] < np.arange(len(senders)))
    return hears
