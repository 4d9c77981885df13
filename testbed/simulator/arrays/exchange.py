"""Messages and replies for a wave of peers: the array form of a node's sending and receiving."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.overlay.quota import Quota
from gossip_learning.protocol.per_peer import Floats, Indices, Integers
from gossip_learning.testbed.experiment.audit import Audit
from gossip_learning.testbed.experiment.misbehaviour import FLOOD_RATE
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.membership import Memberships, Plans
from gossip_learning.testbed.simulator.arrays.network import LOST, Network, Transit
from gossip_learning.testbed.simulator.arrays.packing import UNSENT, Burst, Packer

# The columns of a datagram's news. The last are entries, the sender's first.
_IS_FIRST, _TELLS_MODEL, _SOURCE, _WANTS_VIEW, _FIRST_WANTED, _WANTED, _ENTRIES = range(7)


class Exchange:
    def __init__(
        self,
        population: Population,
        memberships: Memberships,
        experiment: Experiment,
        packer: Packer,
        wave: int,
        generator: np.random.Generator,
        audit: Audit | None,
    ) -> None:
        # In periods. The simulation moves it on.
        self.now = 0.0
        self.network, self._audit = Network(experiment), audit
        self._population, self._memberships = population, memberships
        self._packer, self._wave, self._generator = packer, wave, generator
        self._news = Transit(self._on_news)
        self._replies = Transit(self._on_replies)
        self._reports = [
            Transit(partial(self._on_reports, n))
            for n in range(len(population.trainers.estimate_kinds))
        ]
        self._slices = [
            Transit(partial(self._on_slices, index))
            for index in range(len(population.compiled.layout.codecs))
        ]
        self._quotas: defaultdict[int, Quota] = defaultdict(Quota)

    def deliver_due(self, step: int) -> None:
        for transit in (self._news, self._replies, *self._reports, *self._slices):
            transit.deliver_due(step, self._wave)

    def flood(self, plans: Plans, ticks: Floats) -> None:
        views = self._memberships.views
        known = np.count_nonzero(views.rows[plans.senders], axis=1)
        rows = np.flatnonzero(known).repeat(FLOOD_RATE - 1)
        entries = views.rows[plans.senders[rows], self._generator.integers(known[rows])]
        plans = plans.of(rows)._replace(targets=views.peers_in(entries))
        for start in range(0, len(rows), self._wave):
            wave = np.arange(start, min(start + self._wave, len(rows)))
            self.send(plans.of(wave), ticks, flood=True)

    def send(self, plans: Plans, ticks: Floats, flood: bool = False) -> None:
        """`ticks` has every peer's time of sending."""
        population, senders = self._population, plans.senders
        reach, indices = self._memberships.reaches[senders], range(len(self._slices))
        models, shows = zip(*(population.models(index, senders) for index in indices), strict=True)
        shown = np.array(shows) & ~reach.is_stale
        reports, report_sizes = self._reports_of(senders)
        burst = self._packer.messages(plans, models, shown, report_sizes.sum(axis=0), self.now)
        sources, receivers = senders[burst.messages], plans.targets[burst.messages]
        times = ticks[sources]
        arrivals = self.network.transmit(sources, receivers, burst.sizes, times)
        arrivals[population.unreachable[receivers]] = LOST
        if flood and population.compiled.learner.is_model:
            self._apply_quotas(burst, sources, receivers, arrivals)
        news = np.zeros((len(sources), _ENTRIES + 1 + plans.entries.shape[1]), np.int64)
        news[burst.firsts, _IS_FIRST] = 1
        news[burst.carriers[burst.carriers != UNSENT], _TELLS_MODEL] = 1
        news[:, _SOURCE], news[:, _FIRST_WANTED:_ENTRIES] = sources, burst.wanted
        news[:, _ENTRIES] = self._memberships.views.entries(sources, times)
        news[reach.is_hidden[burst.messages], _ENTRIES] = 0
        news[burst.firsts, _WANTS_VIEW] = plans.wants_view
        news[burst.firsts, _ENTRIES + 1 :] = plans.entries
        self._news.send(arrivals, receivers, news)
        self._send_reports(arrivals[burst.firsts], plans.targets, reports, report_sizes)
        steps = np.where(burst.carriers == UNSENT, LOST, arrivals[burst.carriers])
        if self._audit:
            self._audit.read(
                senders, plans.targets, burst.slices, burst.carriers != UNSENT, steps != LOST
            )
        for transit, rows, arriving in zip(self._slices, burst.slices, steps, strict=True):
            transit.send(arriving, plans.targets, rows)

    def _reports_of(self, senders: Indices) -> tuple[list[Any], Integers]:
        """For each estimate, the senders' reports and their sizes."""
        reports = self._population.reports(senders)
        kinds = self._population.trainers.estimate_kinds
        sizes = [kind.size(rows) for kind, rows in zip(kinds, reports, strict=True)]
        return reports, np.array(sizes)

    def _send_reports(
        self, arrivals: Indices, receivers: Indices, reports: list[Any], sizes: Integers
    ) -> None:
        for transit, rows, size in zip(self._reports, reports, sizes, strict=True):
            transit.send(np.where(size, arrivals, LOST), receivers, rows)

    def _apply_quotas(
        self, burst: Burst, sources: Indices, receivers: Indices, arrivals: Indices
    ) -> None:
        """The node's own quotas, charged at sending. They are checked only for flooding peers."""
        known = np.count_nonzero(self._memberships.views.rows[receivers], axis=1).tolist()
        parts = (np.arange(len(sources)) - burst.firsts[burst.messages]).tolist()
        pairs, now = np.array([receivers, sources]).T.tolist(), self.now
        for row in np.flatnonzero(arrivals != LOST).tolist():
            receiver, source = pairs[row]
            if not self._quotas[receiver].admits(source, [parts[row]], now, now, known[row]):
                arrivals[row] = LOST
                self.network.counters.rejected[Reason.FLOODING] += 1

    def _on_news(self, receivers: Indices, news: Integers) -> None:
        receivers, news = self._counted(receivers, news, is_reply=False)
        wants_view = news[:, _WANTS_VIEW] > 0
        views = self._memberships.on_messages(receivers, news[:, _ENTRIES:], wants_view)
        if len(rows := np.flatnonzero(wants_view | (news[:, _WANTED] > 0))):
            self._reply(receivers[rows], news[rows], views[rows])

    def _reply(self, senders: Indices, requests: Integers, entries: Integers) -> None:
        population, views = self._population, self._memberships.views
        askers: Indices = requests[:, _SOURCE].astype(np.intp)
        entries[entries < views.oldest_entry(self.now)] = 0
        sizes: Integers = np.zeros(len(senders), np.intp)
        indices = np.arange(len(self._slices))[:, None]
        is_wanted = (indices - requests[:, _FIRST_WANTED]) % len(indices) < requests[:, _WANTED]
        carried = []
        for index, wanted in enumerate(is_wanted):
            models, shown = population.models(index, senders[wanted], is_reply=True)
            wanted[wanted] = shown
            if shown.any():
                models, _, size = self._packer.as_received(index, models[np.flatnonzero(shown)])
                sizes[wanted] += size
                carried.append((index, np.flatnonzero(wanted), models))
        times, (reports, report_sizes) = np.full(len(senders), self.now), self._reports_of(senders)
        counted = requests[:, _WANTS_VIEW] * requests[:, _WANTED] > 0
        news = np.column_stack([requests[:, :_ENTRIES], views.entries(senders, times), entries])
        news[:, _TELLS_MODEL] = (sizes > 0) | counted
        sizes = self._packer.reply_sizes(
            sizes, entries, counted * report_sizes.sum(axis=0), self.now
        )
        arrivals = self.network.transmit(senders, askers, sizes, times)
        self._replies.send(arrivals, askers, news)
        self._send_reports(np.where(counted, arrivals, LOST), askers, reports, report_sizes)
        if self._audit and carried:
            served = (population.models(n, senders, is_reply=True)[0] for n in range(len(indices)))
            whole = [self._packer.as_received(*each)[0] for each in enumerate(served)]
            self._audit.read(
                senders, askers, whole, is_wanted, is_wanted & (arrivals != LOST), True
            )
        for index, rows, models in carried:
            self._slices[index].send(arrivals[rows], askers[rows], models)

    def _on_replies(self, receivers: Indices, news: Integers) -> None:
        receivers, news = self._counted(receivers, news, is_reply=True)
        firsts = news[:, _IS_FIRST] > 0
        self._memberships.on_replies(receivers[firsts], news[firsts, _ENTRIES:])

    def _on_reports(self, number: int, receivers: Indices, reports: Any) -> None:
        self._population.trainers.hear(number, *self._heard(receivers, reports))

    def _on_slices(self, index: int, receivers: Indices, models: Slice) -> None:
        refused = self._population.trainers.receive(index, *self._heard(receivers, models))
        if refused.any():
            self.network.counters.rejected[Reason.IMPLAUSIBLE] += int(refused.sum())

    def _counted(
        self, receivers: Indices, news: Integers, is_reply: bool
    ) -> tuple[Indices, Integers]:
        receivers, news = self._heard(receivers, news)
        self.network.counters.received += len(receivers)
        peers, places = np.unique(receivers, return_inverse=True)
        firsts, models = (np.bincount(places, news[:, n]) for n in (_IS_FIRST, _TELLS_MODEL))
        self._memberships.reaches[peers].on_datagrams(is_reply, firsts, models > 0)
        return receivers, news

    def _heard(self, receivers: Indices, load: Any) -> tuple[Indices, Any]:
        online = np.flatnonzero(self._population.online(self.now)[receivers])
        return (
            (receivers, load)
            if len(online) == len(receivers)
            else (receivers[online], load[online])
        )
