"""The paper's Algorithm 1 for a wave of peers at a time: the array form of `protocol.node`."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.estimates import Reports
from gossip_learning.protocol.inbox import Quota
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import JITTER, wait_in_periods
from gossip_learning.protocol.outbox import QUIET_ROOM
from gossip_learning.protocol.overlay.reach import QUIET_PACE
from gossip_learning.protocol.per_peer import Flags, Indices, Integers, only
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.frame import MIN_SIZE
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.audit import Audit
from gossip_learning.testbed.experiment.bootstrap import Matchings
from gossip_learning.testbed.experiment.misbehaviour import FLOOD_RATE
from gossip_learning.testbed.experiment.population import Population, Sample
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.limits import require_memory, reuse_freed_memory
from gossip_learning.testbed.simulator.arrays.membership import (
    NOBODY,
    Memberships,
    Neighbourhoods,
    Plans,
)
from gossip_learning.testbed.simulator.arrays.network import (
    LOST,
    MIN_DELAY,
    SLICE_SIZE,
    STEPS_PER_CYCLE,
    UNSENT,
    Burst,
    Network,
    Packer,
    Transit,
)

# A wave is large enough to hide the cost of a call, and small enough for the processor's caches.
WEIGHTS_PER_WAVE = 1 << 19
MAX_WAVE = 2048
# About what a peer takes beside its models: its view, timer, census and one small record.
BYTES_PER_PEER = 1500
# The columns of a datagram's news. The last are entries, the sender's first.
_IS_FIRST, _TELLS_MODEL, _SOURCE, _WANTS_VIEW, _QUIET, _FIRST_WANTED, _WANTED, _ENTRIES = range(8)


def wave_size(layout: Layout) -> int:
    widest = max(model.weights.size for model in layout.initial)
    return min(max(WEIGHTS_PER_WAVE // widest, 1), MAX_WAVE)


def _require_room(layout: Layout, experiment: Experiment, peers: int, owners: int) -> None:
    in_flight = (1 - experiment.drop) * min(sum(experiment.delay) / 2, experiment.cycles or 0)
    model, snapshot = (
        sum(column.nbytes for each in slices for column in each.fields())
        for slices in (layout.initial, layout.initial_snapshots)
    )
    needed = peers * ((2 + 1.5 * layout.learner.is_model + in_flight) * model + BYTES_PER_PEER)
    needed += min(peers, experiment.panel_size + owners) * CACHE_SIZE * snapshot
    require_memory(needed, f"{peers:,} peers' models", "lower --peers")


class ArraySimulation:
    """Times are in periods."""

    def __init__(self, dataset: Dataset, experiment: Experiment, matching: bool = False) -> None:
        compiled, count = CompiledTask(dataset.task), len(dataset.shares)
        self.period = experiment.period or dataset.task.period
        panel, owners = experiment.panel_size, dataset.own_test_rows
        _require_room(compiled.layout, experiment, count, len(owners))
        self._experiment = experiment
        self._generator = experiment.generator("schedule")
        self.population = Population(
            compiled, experiment, range(count), dataset.shares, count, panel, owners
        )
        kind = Neighbourhoods if experiment.topology else Memberships
        self.memberships = kind(count, experiment, compiled.learner.is_model)
        self._matchings = Matchings(experiment, count) if matching and count > 1 else None
        self._wave = wave_size(compiled.layout)
        self.audit = Audit(compiled, dataset, experiment) if experiment.audit else None
        self._network, self._packer = Network(experiment), Packer(compiled, count)
        self.tally = self._network.tally
        self._trainer, self._codecs = self.population.trainers, compiled.layout.codecs
        transit = partial(Transit, lambda: self.population.online(self._now))
        self._news, self._replies = transit(self._on_news), transit(self._on_replies)
        self._reports = [
            transit(partial(self._trainer.hear_in_turns, number))
            for number in range(len(self._trainer.estimates))
        ]
        self._slices = [transit(partial(self._on_slices, n)) for n in range(len(self._codecs))]
        self._quotas: defaultdict[int, Quota] = defaultdict(Quota)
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
            degrees = np.bincount(self.memberships.known_peers())
            sample.in_degrees = +Counter(dict(enumerate(degrees.tolist())))
        return sample

    @property
    def _now(self) -> float:
        return (self._step + 0.5) / STEPS_PER_CYCLE

    def _advance(self) -> None:
        due = np.flatnonzero(self._next_tick < (self._step + 1) / STEPS_PER_CYCLE)
        senders = due[self.population.online(self._now)[due]]
        senders = senders[np.argsort(self._next_tick[senders])]
        for start in range(0, len(senders), self._wave):
            self._tick(senders[start : start + self._wave])
        self._next_tick[due] += wait_in_periods(self._generator.normal(0, JITTER, len(due)))
        self._cycles[due] += 1
        self._next_tick[due[self._cycles[due] == (self._experiment.cycles or 0)]] = np.inf
        for transit in (self._news, self._replies, *self._reports, *self._slices):
            transit.deliver_due(self._step, self._wave)
        self._step += 1

    def _tick(self, peers: Indices) -> None:
        trainers, memberships = self._trainer, self.memberships
        are_new = trainers.is_new(peers)
        trainers.begin_cycle(peers, memberships.are_alone(peers), memberships.have_view(peers))
        is_due = (trainers.quiet[peers] == 0) | (self._cycles[peers] % QUIET_PACE == 0)
        peers, are_new = peers[is_due], are_new[is_due]
        plans = memberships.begin_cycle(peers, self._now, are_new, trainers.quiet[peers])
        if self._matchings:
            plans.targets = self._matchings.targets(peers, self._cycles[peers])
        # A peer passes on what reached it before its tick, so it must send after that has come.
        # The optimiser's messages are made already.
        later = np.full(len(peers), False)
        if self._experiment.delay[0] <= MIN_DELAY and not trainers.layout.learner.is_model:
            later = _hears_first(peers, plans.targets)
        for turn in (~later, later):
            if len(sending := np.flatnonzero(turn & (plans.targets != NOBODY))):
                self._send(plans[sending])
        if len((further := memberships.further_calls(plans)).senders):
            self._send(further)
        if (misbehaviour := self.population.misbehaviour) and misbehaviour.kind == "flood":
            flooders = np.flatnonzero(self.population.faulty[peers])
            self._flood(plans[flooders])

    def _flood(self, plans: Plans) -> None:
        views = self.memberships.views
        known = np.count_nonzero(views.rows[plans.senders], axis=1)
        rows = np.flatnonzero(known).repeat(FLOOD_RATE - 1)
        entries = views.rows[plans.senders[rows], self._generator.integers(known[rows])]
        plans = replace(plans[rows], targets=views.peers_in(entries))
        for start in range(0, len(rows), self._wave):
            self._send(plans[start : start + self._wave], flood=True)

    def _send(self, plans: Plans, flood: bool = False) -> None:
        population, senders = self.population, plans.senders
        reach, count = self.memberships.reaches[senders], len(self._slices)
        indices = [*range(count)] if self.audit else self._packer.due(senders)
        outgoing = (self._outgoing(index, senders, False) for index in indices)
        lengths = np.full((count, len(senders)), self._codecs[0].largest)
        shown = np.full(lengths.shape, False)
        models, lengths[indices], shown[indices] = zip(*outgoing, strict=True)
        shown &= ~reach.is_stale
        reports, report_sizes = self._reports_of(senders)
        burst = self._packer.messages(plans, lengths, shown, report_sizes.sum(axis=0))
        sources, receivers = senders[burst.messages], plans.targets[burst.messages]
        times = self._next_tick[sources]
        arrivals = self._network.transmit(sources, receivers, burst.sizes, times)
        arrivals[population.unreachable[receivers]] = LOST
        if flood and population.compiled.learner.is_model:
            self._apply_quotas(burst, sources, receivers, arrivals)
        news = np.zeros((len(sources), _ENTRIES + 1 + plans.entries.shape[1]), np.int64)
        news[burst.firsts, _IS_FIRST] = 1
        news[burst.carriers[burst.carriers != UNSENT], _TELLS_MODEL] = 1
        news[:, _SOURCE], news[:, _FIRST_WANTED:_ENTRIES] = sources, burst.wanted
        news[:, _ENTRIES] = self.memberships.views.entries(sources, times)
        news[reach.is_hidden[burst.messages], _ENTRIES] = 0
        news[burst.firsts, _WANTS_VIEW], news[burst.firsts, _QUIET] = plans.wants_view, plans.quiet
        news[burst.firsts, _ENTRIES + 1 :] = plans.entries
        self._news.send(arrivals, receivers, news)
        self._send_reports(arrivals[burst.firsts], plans.targets, reports, report_sizes)
        steps = np.where(burst.carriers == UNSENT, LOST, arrivals[burst.carriers])
        if self.audit:
            self.audit.read(senders, plans.targets, models, burst.carriers != UNSENT, steps != LOST)
            self.audit.count_quiet(senders[plans.quiet > 0])
        for index, rows in zip(indices, models, strict=True):
            self._slices[index].send(steps[index], plans.targets, rows)

    def _outgoing(self, index: int, rows: Indices, is_reply: bool) -> tuple[Slice, Integers, Flags]:
        """A slice as it would arrive from each of these peers, its bytes, and whether it goes."""
        models, shown = self.population.speaker.outgoing(index, rows, is_reply)
        # The optimiser rounds a message itself, and a reply's rounding is too slight to simulate.
        if not self._trainer.layout.learner.is_model:
            models.weights = self._codecs[index].rounded(models.weights)
        return models, self._codecs[index].sizes(models.weights), shown

    def _reports_of(self, senders: Indices) -> tuple[list[Reports], Integers]:
        """For each estimate, the senders' reports and their sizes."""
        reports = self.population.speaker.reports(senders)
        sizes = [e.sizes(rows) for e, rows in zip(self._trainer.estimates, reports, strict=True)]
        return reports, np.array(sizes)

    def _send_reports(
        self, arrivals: Indices, receivers: Indices, reports: list[Reports], sizes: Integers
    ) -> None:
        for transit, rows, size in zip(self._reports, reports, sizes, strict=True):
            transit.send(np.where(size, arrivals, LOST), receivers, rows)

    def _apply_quotas(
        self, burst: Burst, sources: Indices, receivers: Indices, arrivals: Indices
    ) -> None:
        """The node's own quotas, charged at sending. They are checked only for flooding peers."""
        known = np.count_nonzero(self.memberships.views.rows[receivers], axis=1).tolist()
        parts = (np.arange(len(sources)) - burst.firsts[burst.messages]).tolist()
        pairs, now = np.array([receivers, sources]).T.tolist(), self._now
        for row in np.flatnonzero(arrivals != LOST).tolist():
            receiver, source = pairs[row]
            if not self._quotas[receiver].admits(source, [parts[row]], now, now, known[row]):
                arrivals[row] = LOST
                self._network.counters.rejected[Reason.FLOODING] += 1

    def _on_news(self, receivers: Indices, news: Integers) -> None:
        self._count(receivers, news, is_reply=False)
        wants_view = news[:, _WANTS_VIEW] > 0
        views = self.memberships.on_messages(receivers, news[:, _ENTRIES:], wants_view)
        if len(rows := np.flatnonzero(wants_view | (news[:, _WANTED] > 0))):
            self._reply(receivers[rows], news[rows], views[rows])

    def _reply(self, senders: Indices, requests: Integers, entries: Integers) -> None:
        views = self.memberships.views
        askers: Indices = requests[:, _SOURCE].astype(np.intp)
        entries[entries < views.oldest_entry(self._now)] = 0
        sizes: Integers = np.zeros(len(senders), np.intp)
        indices = np.arange(len(self._slices))[:, None]
        is_wanted = (indices - requests[:, _FIRST_WANTED]) % len(indices) < requests[:, _WANTED]
        carried = []
        for index, wanted in enumerate(is_wanted):
            if len(rows := np.flatnonzero(wanted)):
                models, lengths, shown = self._outgoing(index, senders[rows], True)
                wanted[rows] = shown
                sizes[rows] += (SLICE_SIZE + lengths) * shown
                if going := only(shown, rows, models):
                    carried.append((index, *going))
        times, (reports, report_sizes) = np.full(len(senders), self._now), self._reports_of(senders)
        is_quiet = requests[:, _QUIET] > 0
        counted = (requests[:, _WANTS_VIEW] * requests[:, _WANTED] > 0) | is_quiet
        news = np.column_stack([requests[:, :_ENTRIES], views.entries(senders, times), entries])
        news[:, _TELLS_MODEL] = (sizes > 0) | counted
        news[:, _QUIET] = self._trainer.age(senders) * is_quiet
        sizes = self._packer.size(sizes + counted * report_sizes.sum(axis=0), entries)
        sizes[is_quiet] = np.minimum(sizes[is_quiet], QUIET_ROOM + MIN_SIZE)
        arrivals = self._network.transmit(senders, askers, sizes, times)
        self._replies.send(arrivals, askers, news)
        self._send_reports(np.where(counted, arrivals, LOST), askers, reports, report_sizes)
        if self.audit and carried:
            whole = [self._outgoing(n, senders, True)[0] for n in range(len(indices))]
            self.audit.read(senders, askers, whole, is_wanted, is_wanted & (arrivals != LOST), True)
        for index, rows, models in carried:
            self._slices[index].send(arrivals[rows], askers[rows], models)

    def _on_replies(self, receivers: Indices, news: Integers) -> None:
        self._count(receivers, news, is_reply=True)
        firsts = news[:, _IS_FIRST] > 0
        self.memberships.on_replies(receivers[firsts], news[firsts, _ENTRIES:])

    def _on_slices(self, index: int, receivers: Indices, models: Slice) -> None:
        if refused := int(self._trainer.receive_in_turns(index, receivers, models).sum()):
            self._network.counters.rejected[Reason.IMPLAUSIBLE] += refused

    def _count(self, receivers: Indices, news: Integers, is_reply: bool) -> None:
        self._network.counters.received += len(receivers)
        peers, places = np.unique(receivers, return_inverse=True)
        counts = (np.bincount(places, news[:, n] > 0) for n in (_IS_FIRST, _TELLS_MODEL, _QUIET))
        reach = self.memberships.reaches[peers]
        reach.on_datagrams(is_reply, *(each.astype(int) for each in counts))
        self.memberships.reaches[peers] = reach
        if told := only(news[:, _QUIET] > 0, receivers, news[:, _QUIET]):
            self._trainer.hear_age(*told)


def _hears_first(senders: Indices, targets: Indices) -> Flags:
    """For senders in order of time, whether each is the target of an earlier one."""
    named, first = np.unique(targets, return_index=True)
    places = np.minimum(named.searchsorted(senders), len(named) - 1)
    hears: Flags = (named[places] == senders) & (first[places] < np.arange(len(senders)))
    return hears
