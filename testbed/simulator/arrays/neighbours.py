"""Fixed neighbours for many peers at once. Their views stay empty."""

import numpy as np

from gossip_learning.protocol.overlay.neighbours import asks_for_a_model
from gossip_learning.protocol.overlay.newscast import place_instead
from gossip_learning.protocol.per_peer import Flags, Indices, Integers
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.membership import NOBODY, Memberships, Plans


class Neighbourhoods(Memberships):
    def __init__(self, peers: int, experiment: Experiment, is_wary: bool) -> None:
        super().__init__(peers, experiment, is_wary)
        assert experiment.topology
        self._starts, self._neighbours = experiment.topology.starts, experiment.topology.neighbours
        self._degrees = np.diff(self._starts)
        self.reaches[np.arange(peers)].expect_company(self._degrees > 0)

    def begin_cycle(self, senders: Indices, now: float, are_new: Flags) -> Plans:
        reach, targets = self.reaches[senders], np.full(len(senders), NOBODY)
        reach.begin_cycle()
        rows = np.flatnonzero(self._degrees[senders])
        peers = senders[rows]
        starts, degrees = self._starts[peers], self._degrees[peers]
        places = self._generator.integers(degrees)
        if self._is_wary:
            again = self._neighbours[starts + places] == self._last_targets[peers]
            places = np.where(again, place_instead(places, degrees), places)
        targets[rows] = self._last_targets[peers] = self._neighbours[starts + places]
        asks = asks_for_a_model(reach, are_new)
        return Plans(senders, targets, np.zeros((len(senders), 0), np.int64), asks, asks)

    def known_peers(self) -> Indices:
        return self._neighbours

    def have_view(self, peers: Indices) -> Flags:
        return self._degrees[peers] > 0

    def on_messages(self, receivers: Indices, news: Integers, asking: Flags) -> Integers:
        return np.zeros((len(receivers), 0), np.int64)

    def on_replies(self, receivers: Indices, news: Integers) -> None:
        pass
