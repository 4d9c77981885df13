"""selectPeer for many peers at once: the array form of `protocol.overlay.membership`.

Contacts are seldom used, so they are the node's own, made for a peer when it first needs them.
"""

from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learning.cohort import turns
from gossip_learning.protocol.learning.model import Flags, Indices, Integers
from gossip_learning.protocol.overlay.contacts import (
    RETRY_SHARE_IF_FULL,
    RETRY_SHARE_IF_SHORT,
    Contacts,
)
from gossip_learning.protocol.overlay.membership import (
    LIVELY_PERIODS,
    MAX_JOIN_PAUSE,
    NEIGHBOURS,
    PIGGYBACKED_ENTRIES,
    SILENT_CYCLES,
)
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.views import TICKS_PER_PERIOD, Views

NOBODY = -1


class Choices(NamedTuple):
    targets: Indices
    entries: Integers
    is_alone: Flags
    wants_view: Flags


class Memberships:
    def __init__(self, peers: int, experiment: Experiment, skips_neighbours: bool) -> None:
        self._skips_neighbours = skips_neighbours
        self.views = Views(peers)
        self._generator = experiment.generator("membership")
        self._rng = experiment.rng("contacts")
        self._silence, self._join_pause, self._next_join_pause = np.zeros((3, peers), np.int32)
        self._contacts: dict[int, Contacts[int]] = {}
        count = experiment.acquainted(peers)
        known = min(VIEW_SIZE, max(count - 1, 0))
        self._acquainted = (np.arange(peers) < count) & (known > 0)
        # Adding 1, 2, 3, ... to sorted draws makes them distinct.
        draws = np.sort(self._generator.integers(max(count - known, 1), size=(count, known)))
        steps = self._generator.permuted(draws + np.arange(1, known + 1), axis=1)
        self._first_views = (np.arange(count)[:, None] + steps) % max(count, 1)
        alive_at = -np.arange(known) / TICKS_PER_PERIOD
        self.views.rows[:count, :known] = self.views.entries(self._first_views, alive_at)

    def select_peers(self, senders: Indices, now: float) -> Choices:
        rows = self._live_rows(senders, now)
        known = np.count_nonzero(rows, axis=1)
        is_alone, short = known == 0, known < VIEW_SIZE
        self._silence[senders] += 1
        self._join_pause[senders] -= 1
        wants_view = is_alone | (self._silence[senders] > SILENT_CYCLES)
        wants_view |= short & (self._join_pause[senders] <= 0)
        choice, retry = self._generator.random((2, len(senders)))
        lively = rows[:, -1] >= self.views.oldest_entry(now, LIVELY_PERIODS)
        first = NEIGHBOURS * (lively & self._skips_neighbours)
        places = first + (choice * (known - first)).astype(np.intp)
        targets = self.views.peers_in(rows[np.arange(len(rows)), places])
        retries = retry < np.where(short, RETRY_SHARE_IF_SHORT, RETRY_SHARE_IF_FULL)
        for row in np.flatnonzero(is_alone | retries).tolist():
            peer = int(senders[row])
            contact = self._contacts_of(peer).select(self._listed(rows[row]), [peer])
            if contact is not None or is_alone[row]:
                targets[row], places[row] = NOBODY if contact is None else contact, VIEW_SIZE
        # The freshest entries, without the target's own.
        before = np.arange(PIGGYBACKED_ENTRIES) < places[:, None]
        freshest = rows[:, : PIGGYBACKED_ENTRIES + 1]
        entries = np.where(before, freshest[:, :-1], freshest[:, 1:])
        return Choices(targets, entries, is_alone, wants_view)

    def on_messages(self, receivers: Indices, news: Integers, asking: Flags) -> Integers:
        """Returns, for each request, its receiver's view just before the request was merged."""
        self._silence[receivers] = 0
        found = np.empty((len(receivers), VIEW_SIZE), np.int64)
        for turn in turns(receivers):
            if asking[turn].any():
                found[turn] = self.views.rows[receivers[turn]]
            self.views.merge(receivers[turn], news[turn])
        return found[asking]

    def on_replies(self, receivers: Indices, news: Integers) -> None:
        self._silence[receivers] = 0
        for turn in turns(receivers):
            peers = receivers[turn]
            before = np.count_nonzero(self.views.rows[peers], axis=1)
            self.views.merge(peers, news[turn])
            after = np.count_nonzero(self.views.rows[peers], axis=1)
            self._join_pause[peers] = pause = (after <= before) * self._next_join_pause[peers]
            self._next_join_pause[peers] = (2 * pause).clip(1, MAX_JOIN_PAUSE)
            for peer in peers[~self._acquainted[peers]].tolist():
                self._contacts_of(peer).remember(self._listed(self.views.rows[peer]))
            self._acquainted[peers] |= after == VIEW_SIZE

    def _live_rows(self, peers: Indices, now: float) -> Integers:
        rows = self.views.rows.take(peers, axis=0)
        expired = (rows > 0) & (rows < self.views.oldest_entry(now))
        for row in np.flatnonzero(expired.any(axis=1)).tolist():
            gone = self._listed(rows[row, expired[row]])
            self._contacts_of(int(peers[row])).remember(reversed(gone))
            rows[row, expired[row]] = 0
            self.views.rows[peers[row]] = rows[row]
        return rows

    def _listed(self, entries: Integers) -> list[int]:
        peers: list[int] = self.views.peers_in(entries[entries > 0]).tolist()
        return peers

    def _contacts_of(self, peer: int) -> Contacts[int]:
        if peer not in self._contacts:
            self._contacts[peer] = contacts = Contacts[int](self._rng)
            if peer < len(self._first_views):
                contacts.acquaintances = self._first_views[peer].tolist()
            else:
                contacts.seeds = [0]
        return self._contacts[peer]
