"""Messages and replies for a wave of peers: the array form of a node's sending and receiving."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.learning.error_estimate import WEIGHT
from gossip_learning.protocol.learning.model import Floats, Indices, Integers, Slice
from gossip_learning.protocol.overlay.quota import Quota
from gossip_learning.testbed.experiment.misbehaviour import FLOOD_RATE
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.membership import Memberships, Plans
from gossip_learning.testbed.simulator.arrays.network import LOST, Load, Network, Transit
from gossip_learning.testbed.simulator.arrays.packing import UNSENT, Burst, Packer, estimate_sizes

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
    ) -> None:
        # In periods. The simulation moves it on.
        self.now = 0.0
        self.network = Network(experiment)
        self._population, self._memberships = population, memberships
        self._packer, self._wave, self._generator = packer, wave, generator
        self._news = Transit(np.concatenate, self._on_news)
        self._replies = Transit(np.concatenate, self._on_replies)
        self._censuses = Transit(np.concatenate, self._on_censuses)
        self._reports = Transit(np.concatenate, self._on_reports)
        self._slices = [
            Transit(Slice.stack, partial(self._on_slices, index))
            for index in range(len(population.compiled.layout.spans))
        ]
        self._quotas: defaultdict[int, Quota] = defaultdict(Quota)

    def deliver_due(self, step: int) -> None:
        transits: list[Transit[Any]] = [self._news, self._replies, self._censuses, self._reports]
        for transit in transits + self._slices:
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
        population, reaches, senders = self._population, self._memberships.reaches, plans.senders
        models = [population.models(index, senders) for index in range(len(self._slices))]
        shown = ~population.cohort.debut.withheld[:, senders] & ~reaches.are_stale(senders)
        estimates = population.estimates(senders)
        burst = self._packer.messages(plans, models, shown, estimate_sizes(*estimates), self.now)
        for index, carriers in enumerate(burst.carriers):
            population.cohort.on_sent(index, senders[carriers != UNSENT])
        sources, receivers = senders[burst.messages], plans.targets[burst.messages]
        times = ticks[sources]
        arrivals = self.network.transmit(sources, receivers, burst.sizes, times)
        arrivals[population.unreachable[receivers]] = LOST
        if flood and population.compiled.layout.learner.is_wary:
            self._apply_quotas(burst, sources, receivers, arrivals)
        news = np.zeros((len(sources), _ENTRIES + 1 + plans.entries.shape[1]), np.int64)
        news[burst.firsts, _IS_FIRST] = 1
        news[burst.carriers[burst.carriers != UNSENT], _TELLS_MODEL] = 1
        news[:, _SOURCE], news[:, _FIRST_WANTED:_ENTRIES] = sources, burst.wanted
        news[:, _ENTRIES] = self._memberships.views.entries(sources, times)
        news[reaches.are_hidden(sources), _ENTRIES] = 0
        news[burst.firsts, _WANTS_VIEW] = plans.wants_view
        news[burst.firsts, _ENTRIES + 1 :] = plans.entries
        self._news.send(arrivals, receivers, news)
        self._send_estimates(arrivals[burst.firsts], plans.targets, *estimates)
        steps = np.where(burst.carriers == UNSENT, LOST, arrivals[burst.carriers])
        for transit, rows, arriving in zip(self._slices, burst.slices, steps, strict=True):
            transit.send(arriving, plans.targets, rows)

    def _send_estimates(
        self, arrivals: Indices, receivers: Indices, censuses: Integers, reports: Floats
    ) -> None:
        self._censuses.send(arrivals, receivers, censuses)
        self._reports.send(np.where(reports[:, WEIGHT], arrivals, LOST), receivers, reports)

    def _apply_quotas(
        self, burst: Burst, sources: Indices, receivers: Indices, arrivals: Indices
    ) -> None:
        """Only a flood comes near them, so they are the node's own, and charged at sending."""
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
        carried = []
        for index in range(len(self._slices)):
            place = (index - requests[:, _FIRST_WANTED]) % len(self._slices)
            is_wanted = place < requests[:, _WANTED]
            rows = np.flatnonzero(is_wanted & ~population.cohort.debut.withheld[index, senders])
            if len(rows):
                models, _, size = self._packer.as_received(
                    index, population.models(index, senders[rows])
                )
                population.cohort.on_sent(index, senders[rows])
                sizes[rows] += size
                carried.append((self._slices[index], rows, models))
        times, estimates = np.full(len(senders), self.now), population.estimates(senders)
        counted = requests[:, _WANTS_VIEW] * requests[:, _WANTED] > 0
        news = np.column_stack([requests[:, :_ENTRIES], views.entries(senders, times), entries])
        news[:, _TELLS_MODEL] = (sizes > 0) | counted
        sizes = self._packer.reply_sizes(
            sizes, entries, counted * estimate_sizes(*estimates), self.now
        )
        arrivals = self.network.transmit(senders, askers, sizes, times)
        self._replies.send(arrivals, askers, news)
        self._send_estimates(np.where(counted, arrivals, LOST), askers, *estimates)
        for transit, rows, models in carried:
            transit.send(arrivals[rows], askers[rows], models)

    def _on_replies(self, receivers: Indices, news: Integers) -> None:
        receivers, news = self._counted(receivers, news, is_reply=True)
        firsts = news[:, _IS_FIRST] > 0
        self._memberships.on_replies(receivers[firsts], news[firsts, _ENTRIES:])

    def _on_censuses(self, receivers: Indices, rows: Integers) -> None:
        self._population.cohort.on_census(*self._heard(receivers, rows))

    def _on_reports(self, receivers: Indices, reports: Floats) -> None:
        self._population.cohort.on_error_reports(*self._heard(receivers, reports))

    def _on_slices(self, index: int, receivers: Indices, models: Slice) -> None:
        refused = self._population.cohort.on_receive(index, *self._heard(receivers, models))
        if refused.any():
            self.network.counters.rejected[Reason.IMPLAUSIBLE] += int(refused.sum())

    def _counted(
        self, receivers: Indices, news: Integers, is_reply: bool
    ) -> tuple[Indices, Integers]:
        receivers, news = self._heard(receivers, news)
        self.network.counters.received += len(receivers)
        firsts, models = news[:, _IS_FIRST] > 0, news[:, _TELLS_MODEL] > 0
        self._memberships.reaches.on_datagrams(receivers, is_reply, firsts, models)
        return receivers, news

    def _heard(self, receivers: Indices, load: Load) -> tuple[Indices, Load]:
        online = np.flatnonzero(self._population.online(self.now)[receivers])
        return (receivers, load) if len(online) == len(load) else (receivers[online], load[online])
