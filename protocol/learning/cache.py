"""The paper's model cache: what the learner keeps of each peer's latest models, slice by slice."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import Indices, Slice

CACHE_SIZE = 10


class Caches:
    """Only predictions read a cache, so of all `peers` only those that are `asked` have one."""

    def __init__(self, layout: Layout, peers: int, asked: Indices) -> None:
        self._rules, self._spans = layout.rules, layout.spans
        self._places = np.full(peers, -1)
        self._places[asked] = np.arange(len(asked))
        # For each slice: a ring of rows for each place, and how many were ever written to it.
        self._rings = [s.repeated(len(asked) * CACHE_SIZE) for s in layout.initial_snapshots]
        self._counts = np.ones((len(layout.spans), len(asked)), np.intp)

    def add(self, index: int, peers: Indices, models: Slice) -> None:
        places = self._places[peers]
        asked = np.flatnonzero(places >= 0)
        if not len(asked):
            return
        if len(asked) < len(peers):
            places, models = places[asked], models[asked]
        rings, counts = self._rings[index], self._counts[index]
        latest = rings[_row(places, counts[places] - 1)]
        rings[_row(places, counts[places])] = self._rules[index].snapshot(
            models, latest, counts[places], self._spans[index]
        )
        counts[places] += 1

    def of(self, peer: int, last: int = CACHE_SIZE) -> list[Slice]:
        """A copy of the `last` snapshots, with the oldest in each slice's first row."""
        return [rings[rows[-last:]] for rings, rows in zip(*self.in_place(peer), strict=True)]

    def in_place(self, peer: int) -> tuple[list[Slice], list[Indices]]:
        """For each slice, everyone's snapshots and the rows of this peer's, from the oldest on."""
        place = self._places[peer]
        numbers = (np.arange(max(count - CACHE_SIZE, 0), count) for count in self._counts[:, place])
        return self._rings, [_row(place, each) for each in numbers]

    def restore(self, peer: int, cache: Sequence[Slice]) -> None:
        place = self._places[peer]
        for rings, counts, snapshots in zip(self._rings, self._counts, cache, strict=True):
            # The whole ring, so that nothing of a forgotten model stays behind.
            ranks = np.arange(CACHE_SIZE)
            rings[_row(place, ranks)] = snapshots[ranks % len(snapshots)]
            counts[place] = len(snapshots)


def _row(place: Indices, number: Indices) -> Indices:
    return place * CACHE_SIZE + number % CACHE_SIZE
