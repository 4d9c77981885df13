"""The overlays for many peers at once: the rules of `protocol.overlay`, on a table of views.

Contacts are seldom used, so they are made for a peer when it first needs them.
"""

from dataclasses import dataclass, replace

import numpy as np

from gossip_learning.protocol.overlay import newscast
from gossip_learning.protocol.overlay.reach import Reachability
from gossip_learning.protocol.overlay.view import (
    LIFETIME_IN_PERIODS,
    RETRY_SHARE_IF_FULL,
    RETRY_SHARE_IF_SHORT,
    VIEW_SIZE,
    Contacts,
)
from gossip_learning.protocol.per_peer import Batch, Flags, Floats, Indices, Integers, turns
from gossip_learning.testbed.experiment.bootstrap import Bootstrap
from gossip_learning.testbed.experiment.settings import Experiment

NOBODY = -1
# Fine enough to order the arrivals at a seed that a million peers greet within one period.
TICKS_PER_PERIOD = 1 << 20


class Views:
    """The array form of `protocol.overlay.view`. Times are in periods, and above -1.

    An entry is one integer, with the time at which its peer was last known to be alive in the high
    bits and the peer's number in the low ones. A view is a row of them, freshest first, then zeros.
    """

    def __init__(self, peers: int) -> None:
        self.rows = np.zeros((peers, VIEW_SIZE), np.int64)
        self._peer_bits = peers.bit_length()
        self._time_bits = 63 - self._peer_bits

    def entries(self, peers: Indices | int, alive_at: Floats) -> Integers:
        return ((alive_at + 1) * TICKS_PER_PERIOD).astype(np.int64) << self._peer_bits | peers

    def peers_in(self, entries: Integers) -> Indices:
        return entries & ((1 << self._peer_bits) - 1)

    def oldest_entry(self, now: float, age: float = LIFETIME_IN_PERIODS) -> int:
        return max(int(self.entries(0, np.array(now - age))), 1)

    def merge(self, receivers: Indices, news: Integers) -> None:
        """Each receiver, named once, keeps the freshest entry of its freshest other peers."""
        entries = np.hstack([self.rows.take(receivers, axis=0), news])
        by_peer = self.peers_in(entries) << self._time_bits | entries >> self._peer_bits
        by_peer.sort()
        peers, times = by_peer >> self._time_bits, by_peer & ((1 << self._time_bits) - 1)
        kept = peers != receivers[:, None]
        kept[:, :-1] &= peers[:, :-1] != peers[:, 1:]
        entries = (times << self._peer_bits | peers) * kept
        entries.sort()
        self.rows[receivers] = entries[:, : -VIEW_SIZE - 1 : -1]


@dataclass(slots=True)
class Plans(Batch):
    senders: Indices
    targets: Indices
    entries: Integers
    wants_view: Flags
    wants_model: Flags
    quiet: Integers


class Memberships:
    def __init__(self, peers: int, experiment: Experiment, is_wary: bool) -> None:
        self._is_wary = is_wary
        self.views, self._last_targets = Views(peers), np.full(peers, NOBODY)
        self._generator = experiment.generator("membership")
        self._rng = experiment.rng("contacts")
        self._requests = newscast.ViewRequests.of(peers)
        self._contacts: dict[int, Contacts[int]] = {}
        self._bootstrap = Bootstrap(experiment, peers, self._generator)
        count, known = self._bootstrap.views.shape
        self._acquainted = (np.arange(peers) < count) & (known > 0)
        self.reaches = Reachability.of(peers)
        self.reaches.expect_company(known * self._acquainted)
        alive_at = -np.arange(known) / TICKS_PER_PERIOD
        self.views.rows[:count, :known] = self.views.entries(self._bootstrap.views, alive_at)

    def begin_cycle(self, senders: Indices, now: float, are_new: Flags, quiet: Integers) -> Plans:
        rows, expired = self._live_rows(senders, now)
        known = np.count_nonzero(rows, axis=1)
        empty, short = known == 0, known < VIEW_SIZE
        reach, requests = self.reaches[senders], self._requests[senders]
        reach.begin_cycle(is_quiet=quiet > 0)
        wants_model = are_new | reach.wants_model
        wants_view = requests.begin_cycle(known, expired) | wants_model
        self.reaches[senders], self._requests[senders] = reach, requests
        choice, retry = self._generator.random((2, len(senders)))
        lively = rows[:, -1] >= self.views.oldest_entry(now, newscast.LIVELY_PERIODS)
        first = newscast.RECENT_ENTRIES * (lively & self._is_wary)
        places = first + (choice * (known - first)).astype(np.intp)
        each = np.arange(len(rows))
        if self._is_wary:
            again = self.views.peers_in(rows[each, places]) == self._last_targets[senders]
            places = np.where(again, newscast.place_instead(places, np.maximum(known, 1)), places)
        self._last_targets[senders] = targets = self.views.peers_in(rows[each, places])
        retries = retry < np.where(short, RETRY_SHARE_IF_SHORT, RETRY_SHARE_IF_FULL)
        for row in np.flatnonzero(empty | retries).tolist():
            peer = int(senders[row])
            contact = self._contacts_of(peer).select(self._listed(rows[row]), [peer])
            if contact is not None or empty[row]:
                targets[row], places[row] = NOBODY if contact is None else contact, VIEW_SIZE
        # The freshest entries, without the target's own.
        before = np.arange(newscast.PIGGYBACKED_ENTRIES) < places[:, None]
        freshest = rows[:, : newscast.PIGGYBACKED_ENTRIES + 1]
        entries = np.where(before, freshest[:, :-1], freshest[:, 1:])
        trying = np.flatnonzero(reach.is_on_trial)
        alive_at = np.maximum(now - newscast.TRIAL_AGE * short[trying], 0)
        entries[trying, -1] = self.views.entries(senders[trying], alive_at)
        return Plans(senders, targets, entries, wants_view, wants_model & (quiet == 0), quiet)

    def further_calls(self, plans: Plans) -> Plans:
        """A row for each further target of the senders that are searching."""
        calls = [
            (row, target)
            for row in np.flatnonzero(self._requests.search_left[plans.senders] > 0).tolist()
            for target in self._contacts_of(int(plans.senders[row])).some(
                newscast.FURTHER_CALLS, int(plans.targets[row])
            )
        ]
        rows, targets = np.array(calls, np.intp).reshape(-1, 2).T
        return replace(plans[rows], targets=targets)

    def known_peers(self) -> Indices:
        """Each peer, as often as others know it."""
        return self.views.peers_in(self.views.rows[self.views.rows > 0])

    def are_alone(self, peers: Indices) -> Flags:
        is_empty: Flags = self.views.rows[peers, 0] == 0
        return self.reaches[peers].hears_nothing & is_empty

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
            requests = self._requests[peers]
            requests.on_reply(gained=after - before)
            self._requests[peers] = requests
            for peer in peers[~self._acquainted[peers]].tolist():
                self._contacts_of(peer).remember(self._listed(self.views.rows[peer]))
            self._acquainted[peers] |= after == VIEW_SIZE

    def _live_rows(self, peers: Indices, now: float) -> tuple[Integers, Integers]:
        """With how many entries each has just lost."""
        rows = self.views.rows.take(peers, axis=0)
        expired = (rows > 0) & (rows < self.views.oldest_entry(now))
        lost = np.count_nonzero(expired, axis=1)
        for row in np.flatnonzero(lost).tolist():
            gone = self._listed(rows[row, expired[row]])
            self._contacts_of(int(peers[row])).remember(reversed(gone))
            rows[row, expired[row]] = 0
            self.views.rows[peers[row]] = rows[row]
        return rows, lost

    def _listed(self, entries: Integers) -> list[int]:
        peers: list[int] = self.views.peers_in(entries[entries > 0]).tolist()
        return peers

    def _contacts_of(self, peer: int) -> Contacts[int]:
        if peer not in self._contacts:
            self._contacts[peer] = contacts = Contacts[int](self._rng)
            contacts.acquaintances = self._bootstrap.known_to(peer)
            contacts.seeds = self._bootstrap.seeds_of(peer)
        return self._contacts[peer]


class Neighbourhoods(Memberships):
    """Fixed neighbours. The views stay empty."""

    def __init__(self, peers: int, experiment: Experiment, is_wary: bool) -> None:
        super().__init__(peers, experiment, is_wary)
        assert experiment.topology
        self._starts, self._neighbours = experiment.topology.starts, experiment.topology.neighbours
        self._degrees = np.diff(self._starts)
        self.reaches.expect_company(self._degrees)

    def begin_cycle(self, senders: Indices, now: float, are_new: Flags, quiet: Integers) -> Plans:
        reach, targets = self.reaches[senders], np.full(len(senders), NOBODY)
        reach.begin_cycle(is_quiet=quiet > 0)
        rows = np.flatnonzero(self._degrees[senders])
        peers = senders[rows]
        starts, degrees = self._starts[peers], self._degrees[peers]
        places = self._generator.integers(degrees)
        if self._is_wary:
            again = self._neighbours[starts + places] == self._last_targets[peers]
            places = np.where(again, newscast.place_instead(places, degrees), places)
        targets[rows] = self._last_targets[peers] = self._neighbours[starts + places]
        self.reaches[senders], asks = reach, are_new | reach.asks_neighbour
        entries = np.zeros((len(senders), 0), np.int64)
        return Plans(senders, targets, entries, asks, asks & (quiet == 0), quiet)

    def known_peers(self) -> Indices:
        return self._neighbours

    def have_view(self, peers: Indices) -> Flags:
        return self._degrees[peers] > 0

    def on_messages(self, receivers: Indices, news: Integers, asking: Flags) -> Integers:
        return np.zeros((len(receivers), 0), np.int64)

    def on_replies(self, receivers: Indices, news: Integers) -> None:
        pass
