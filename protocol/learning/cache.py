"""The paper's model cache: a peer's latest models, slice by slice."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import Indices, PerPeer, repeated, take

CACHE_SIZE = 10


class ModelCache:
    """The caches of one or more `peers`. The methods work on the one at `place`."""

    def __init__(self, layout: Layout, peers: int = 1) -> None:
        self.place: PerPeer = 0
        # For each slice: a ring of rows for each peer, and how many were ever written to it.
        self._rings = [repeated(first[0], peers * CACHE_SIZE) for first in layout.initial_snapshots]
        self._counts = np.ones((len(self._rings), peers), np.intp)

    def add(self, index: int, model: Slice) -> None:
        count = take(self._counts[index], self.place)
        self._rings[index][self._row(count)] = model
        self._counts[index, self.place] = count + 1

    def snapshots(self, last: int = CACHE_SIZE) -> list[Slice]:
        """A copy of the `last` ones, with the oldest in each slice's first row."""
        return [ring[rows[-last:]] for ring, rows in zip(*self.in_place(), strict=True)]

    def in_place(self) -> tuple[list[Slice], list[Indices]]:
        """For each slice, its ring and the rows in use, from the oldest on."""
        counts = self._counts[:, self.place].tolist()
        rows = {
            count: self._row(np.arange(max(count - CACHE_SIZE, 0), count)) for count in {*counts}
        }
        return self._rings, [rows[count] for count in counts]

    def restore(self, cache: Sequence[Slice]) -> None:
        for ring, counts, snapshots in zip(self._rings, self._counts, cache, strict=True):
            # The whole ring, so that nothing of a forgotten model stays behind.
            ranks, counts[self.place] = np.arange(CACHE_SIZE), len(snapshots.age)
            ring[self._row(ranks)] = snapshots[ranks % len(snapshots.age)]

    def _row(self, number: PerPeer) -> PerPeer:
        return self.place * CACHE_SIZE + number % CACHE_SIZE
