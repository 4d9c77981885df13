"""The paper's Algorithm 1 for a wave of peers at a time: the array form of `protocol.node`."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import Flags, Floats, Indices, Integers, Slice
from gossip_learning.protocol.node import JITTER, MAX_JITTER
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.population import Population, Sample
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.simulator.arrays.membership import NOBODY, Memberships
from gossip_learning.testbed.simulator.arrays.network import (
    LOST,
    MIN_DELAY,
    STEPS_PER_CYCLE,
    Load,
    Network,
    Transit,
)
from gossip_learning.testbed.simulator.arrays.packing import UNSENT, Packer
from gossip_learning.testbed.simulator.matching import Matchings
from gossip_learning.testbed.system.memory import require_memory, reuse_freed_memory

# Only these peers keep a model cache, and each measurement samples those of them that are online.
PANEL = 2 * SAMPLED_PEERS
# A wave is large enough to hide the cost of a call, and small enough for the processor's caches.
WEIGHTS_PER_WAVE = 1 << 19
MAX_WAVE = 2048
# About what a peer takes beside its models: its view, timer, census and one small record.
BYTES_PER_PEER = 1150
# The columns of a datagram's news: whether it asks for a view, then entries, the sender's first.
_ASKS, _SENDER = 0, 1


def wave_size(layout: Layout) -> int:
    widest = max(model.weights.size for model in layout.initial)
    return min(max(WEIGHTS_PER_WAVE // widest, 1), MAX_WAVE)


def _require_room(layout: Layout, experiment: Experiment, peers: int) -> None:
    in_flight = (1 - experiment.drop) * min(sum(experiment.delay) / 2, experiment.cycles or 0)
    model, snapshot = (sum(s.nbytes for s in m) for m in (layout.initial, layout.initial_snapshots))
    needed = peers * ((2 + in_flight) * model + BYTES_PER_PEER)
    needed += min(peers, PANEL) * CACHE_SIZE * snapshot
    require_memory(needed, f"{peers:,} peers' models", "lower --peers")


class ArraySimulation:
    """Times are in periods."""

    def __init__(self, dataset: Dataset, experiment: Experiment, matching: bool = False) -> None:
        compiled, count = CompiledTask(dataset.task), len(dataset.shares)
        self.period = experiment.period or dataset.task.period
        _require_room(compiled.layout, experiment, count)
        self._experiment = experiment
        self._generator = experiment.generator("schedule")
        panel = self._generator.choice(count, min(PANEL, count), replace=False)
        self.population = Population(compiled, experiment, range(count), dataset.shares, panel)
        self.memberships = Memberships(count, experiment, compiled.layout.learner.skips_neighbours)
        self._network = Network(experiment)
        self.tally = self._network.tally
        self._packer = Packer(compiled, count, self.period)
        self._matchings = Matchings(experiment, count) if matching and count > 1 else None
        self._news = Transit(np.concatenate, self._on_news)
        self._replies = Transit(np.concatenate, self._on_replies)
        self._censuses = Transit(np.concatenate, self._on_censuses)
        self._slices = [
            Transit(Slice.stack, partial(self._on_slices, index))
            for index in range(len(compiled.layout.spans))
        ]
        self._wave = wave_size(compiled.layout)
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
        sample = self.population.sample(cycle, SAMPLED_PEERS, [self._network.counters])
        if cycle == self._experiment.cycles:
            views = self.memberships.views
            degrees = np.bincount(views.peers_in(views.rows[views.rows > 0]))
            sample.in_degrees = +Counter(dict(enumerate(degrees.tolist())))
        return sample

    @property
    def _now(self) -> float:
        return (self._step + 0.5) / STEPS_PER_CYCLE

    @property
    def _online(self) -> Flags:
        return self.population.online(self._now)

    def _advance(self) -> None:
        due = np.flatnonzero(self._next_tick < (self._step + 1) / STEPS_PER_CYCLE)
        senders = due[self._online[due]]
        senders = senders[np.argsort(self._next_tick[senders])]
        for start in range(0, len(senders), self._wave):
            self._tick(senders[start : start + self._wave])
        jitter = self._generator.normal(0, JITTER, len(due))
        self._next_tick[due] += 1 + jitter * (abs(jitter) < MAX_JITTER)
        self._cycles[due] += 1
        self._next_tick[due[self._cycles[due] == (self._experiment.cycles or 0)]] = np.inf
        transits: list[Transit[Any]] = [self._news, self._replies, self._censuses, *self._slices]
        for transit in transits:
            transit.deliver_due(self._step, self._wave)
        self._step += 1

    def _tick(self, peers: Indices) -> None:
        cohort = self.population.cohort
        cohort.on_send(peers)
        cohort.begin_cycle(peers)
        targets, entries, is_alone, wants_view = self.memberships.select_peers(peers, self._now)
        cohort.train_alone(peers[is_alone])
        if self._matchings:
            targets = self._matchings.targets(peers, self._cycles[peers])
        # A peer passes on what reached it before its tick, so it must send after that has come.
        later = _hears_first(peers, targets) & (self._experiment.delay[0] <= MIN_DELAY)
        for turn in (~later, later):
            rows = np.flatnonzero(turn & (targets != NOBODY))
            if len(rows):
                self._send(peers[rows], targets[rows], entries[rows], wants_view[rows])

    def _send(self, senders: Indices, targets: Indices, entries: Integers, join: Flags) -> None:
        cohort = self.population.cohort
        censuses = cohort.census.rows.take(senders, axis=0)
        burst = self._packer.models(senders, cohort.freshest, entries, censuses, join, self._now)
        sources, receivers = senders[burst.messages], targets[burst.messages]
        times = self._next_tick[sources]
        arrivals = self._network.transmit(sources, receivers, burst.sizes, times)
        news = np.zeros((len(sources), _SENDER + 1 + entries.shape[1]), np.int64)
        news[:, _SENDER] = self.memberships.views.entries(sources, times)
        news[burst.firsts, _ASKS], news[burst.firsts, _SENDER + 1 :] = join, entries
        self._news.send(arrivals, receivers, news)
        self._censuses.send(arrivals[burst.firsts], targets, censuses)
        steps = np.where(burst.carriers == UNSENT, LOST, arrivals[burst.carriers])
        for transit, rows, arriving in zip(self._slices, burst.slices, steps, strict=True):
            transit.send(arriving, targets, rows)

    def _on_news(self, receivers: Indices, news: Integers) -> None:
        receivers, news = self._heard(receivers, news)
        self._network.counters.received += len(receivers)
        asking = news[:, _ASKS] == 1
        found = self.memberships.on_messages(receivers, news[:, _SENDER:], asking)
        if len(found):
            askers = self.memberships.views.peers_in(news[asking, _SENDER])
            self._reply(receivers[asking], askers, found)

    def _reply(self, senders: Indices, askers: Indices, entries: Integers) -> None:
        views = self.memberships.views
        entries[entries < views.oldest_entry(self._now)] = 0
        times: Floats = np.full(len(senders), self._now)
        sizes = self._packer.reply_sizes(entries, self._now)
        arrivals = self._network.transmit(senders, askers, sizes, times)
        news = np.column_stack([views.entries(senders, times), entries])
        self._replies.send(arrivals, askers, news)

    def _on_replies(self, receivers: Indices, news: Integers) -> None:
        receivers, news = self._heard(receivers, news)
        self._network.counters.received += len(receivers)
        self.memberships.on_replies(receivers, news)

    def _on_censuses(self, receivers: Indices, rows: Integers) -> None:
        self.population.cohort.on_census(*self._heard(receivers, rows))

    def _on_slices(self, index: int, receivers: Indices, models: Slice) -> None:
        self.population.cohort.on_receive(index, *self._heard(receivers, models))

    def _heard(self, receivers: Indices, load: Load) -> tuple[Indices, Load]:
        online = np.flatnonzero(self._online[receivers])
        return (receivers, load) if len(online) == len(load) else (receivers[online], load[online])


def _hears_first(senders: Indices, targets: Indices) -> Flags:
    """For senders in order of time, whether each is the target of an earlier one."""
    named, first = np.unique(targets, return_index=True)
    places = np.minimum(named.searchsorted(senders), len(named) - 1)
    hears: Flags = (named[places] == senders) & (first[places] < np.arange(len(senders)))
    return hears
