"""NewsCast for many peers at once: the rules of `protocol.overlay`, on a table of views.

Contacts are seldom used, so they are made for a peer when it first needs them.
"""

from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.overlay.contacts import Contacts, retry_share
from gossip_learning.protocol.overlay.newscast import (
    FURTHER_CALLS,
    LIVELY_PERIODS,
    PIGGYBACKED_ENTRIES,
    TRIAL_AGE,
    ViewRequests,
    place_instead,
    place_of_target,
)
from gossip_learning.protocol.overlay.reach import Reachability
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.protocol.per_peer import Flags, Indices, Integers
from gossip_learning.testbed.experiment.bootstrap import Bootstrap
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.table import Table, turns
from gossip_learning.testbed.simulator.arrays.views import TICKS_PER_PERIOD, Views

NOBODY = -1


class Plans(NamedTuple):
    senders: Indices
    targets: Indices
    entries: Integers
    wants_view: Flags
    wants_model: Flags

    def of(self, rows: Indices) -> "Plans":
        return Plans._make(column[rows] for column in self)


class Memberships:
    def __init__(self, peers: int, experiment: Experiment, is_wary: bool) -> None:
        self._is_wary = is_wary
        self.views, self._last_targets = Views(peers), np.full(peers, NOBODY)
        self._generator = experiment.generator("membership")
        self._rng = experiment.rng("contacts")
        self._requests = Table(ViewRequests(), peers)
        self._contacts: dict[int, Contacts[int]] = {}
        self._bootstrap = Bootstrap(experiment, peers, self._generator)
        count, known = self._bootstrap.views.shape
        self._acquainted = (np.arange(peers) < count) & (known > 0)
        self.reaches = Table(Reachability(), peers)
        self.reaches[np.arange(peers)].expect_company(self._acquainted)
        alive_at = -np.arange(known) / TICKS_PER_PERIOD
        self.views.rows[:count, :known] = self.views.entries(self._bootstrap.views, alive_at)

    def begin_cycle(self, senders: Indices, now: float, are_new: Flags) -> Plans:
        (rows, any_expired), reach = self._live_rows(senders, now), self.reaches[senders]
        known = np.count_nonzero(rows, axis=1)
        empty, short = known == 0, known < VIEW_SIZE
        reach.begin_cycle()
        wants_model = are_new | reach.wants_model
        wants_view = self._requests[senders].begin_cycle(known, any_expired) | wants_model
        choice, retry = self._generator.random((2, len(senders)))
        lively = rows[:, -1] >= self.views.oldest_entry(now, LIVELY_PERIODS)
        places = place_of_target(known, lively & self._is_wary, choice).astype(np.intp)
        each = np.arange(len(rows))
        if self._is_wary:
            again = self.views.peers_in(rows[each, places]) == self._last_targets[senders]
            places = np.where(again, place_instead(places, np.maximum(known, 1)), places)
        self._last_targets[senders] = targets = self.views.peers_in(rows[each, places])
        for row in np.flatnonzero(empty | (retry < retry_share(short))).tolist():
            peer = int(senders[row])
            contact = self._contacts_of(peer).select(self._listed(rows[row]), [peer])
            if contact is not None or empty[row]:
                targets[row], places[row] = NOBODY if contact is None else contact, VIEW_SIZE
        # The freshest entries, without the target's own.
        before = np.arange(PIGGYBACKED_ENTRIES) < places[:, None]
        freshest = rows[:, : PIGGYBACKED_ENTRIES + 1]
        entries = np.where(before, freshest[:, :-1], freshest[:, 1:])
        trying = np.flatnonzero(reach.is_on_trial)
        alive_at = np.maximum(now - TRIAL_AGE * short[trying], 0)
        entries[trying, -1] = self.views.entries(senders[trying], alive_at)
        return Plans(senders, targets, entries, wants_view, wants_model)

    def further_calls(self, plans: Plans) -> Plans:
        """A row for each further target of the senders that are searching."""
        calls = [
            (row, target)
            for row in np.flatnonzero(self._requests[plans.senders].is_searching).tolist()
            for target in self._contacts_of(int(plans.senders[row])).some(
                FURTHER_CALLS, int(plans.targets[row])
            )
        ]
        rows, targets = np.array(calls, np.intp).reshape(-1, 2).T
        return plans.of(rows)._replace(targets=targets)

    def known_peers(self) -> Indices:
        """Each peer, as often as others know it."""
        return self.views.peers_in(self.views.rows[self.views.rows > 0])

    def are_alone(self, peers: Indices) -> Flags:
        alone: Flags = self.reaches[peers].hears_nothing & (self.views.rows[peers, 0] == 0)
        return alone

    def have_view(self, peers: Indices) -> Flags:
        return np.asarray(self.views.rows[peers, 0] > 0)

    def on_messages(self, receivers: Indices, news: Integers, asking: Flags) -> Integers:
        """Returns, for each that asks for it, its receiver's view just before it was merged."""
        found = np.empty((len(receivers), VIEW_SIZE), np.int64)
        for turn in turns(receivers):
            if asking[turn].any():
                found[turn] = self.views.rows[receivers[turn]]
            self.views.merge(receivers[turn], news[turn])
        return found * asking[:, None]

    def on_replies(self, receivers: Indices, news: Integers) -> None:
        for turn in turns(receivers):
            peers = receivers[turn]
            before = np.count_nonzero(self.views.rows[peers], axis=1)
            self.views.merge(peers, news[turn])
            after = np.count_nonzero(self.views.rows[peers], axis=1)
            self._requests[peers].on_reply(has_helped=after > before)
            for peer in peers[~self._acquainted[peers]].tolist():
                self._contacts_of(peer).remember(self._listed(self.views.rows[peer]))
            self._acquainted[peers] |= after == VIEW_SIZE

    def _live_rows(self, peers: Indices, now: float) -> tuple[Integers, Flags]:
        """With whether each has just lost an entry."""
        rows = self.views.rows.take(peers, axis=0)
        expired = (rows > 0) & (rows < self.views.oldest_entry(now))
        any_expired: Flags = np.count_nonzero(expired, axis=1) > 0
        for row in np.flatnonzero(any_expired).tolist():
            gone = self._listed(rows[row, expired[row]])
            self._contacts_of(int(peers[row])).remember(reversed(gone))
            rows[row, expired[row]] = 0
            self.views.rows[peers[row]] = rows[row]
        return rows, any_expired

    def _listed(self, entries: Integers) -> list[int]:
        peers: list[int] = self.views.peers_in(entries[entries > 0]).tolist()
        return peers

    def _contacts_of(self, peer: int) -> Contacts[int]:
        if peer not in self._contacts:
            self._contacts[peer] = contacts = Contacts[int](self._rng)
            contacts.acquaintances = self._bootstrap.known_to(peer)
            contacts.seeds = self._bootstrap.seeds_of(peer)
        return self._contacts[peer]
