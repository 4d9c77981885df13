"""The paper's model cache: a peer's latest models, slice by slice."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import Flags, Indices, only, repeated

CACHE_SIZE = 10


class ModelCache:
    """Only predictions read a cache, so only the peers that will be `asked` have one."""

    def __init__(self, layout: Layout, asked: Flags) -> None:
        self._asked, self._places, count = asked, asked.cumsum() - 1, int(asked.sum())
        # For each slice: a ring of rows for each such peer, and how many were ever written to it.
        self._rings = [repeated(first[0], count * CACHE_SIZE) for first in layout.initial_snapshots]
        self._counts = np.ones((len(self._rings), count), np.intp)

    def add(self, index: int, rows: Indices, models: Slice) -> None:
        if asked := only(self._asked[rows], self._places[rows], models):
            places, models = asked
            counts = self._counts[index][places]
            self._rings[index][places * CACHE_SIZE + counts % CACHE_SIZE] = models
            self._counts[index][places] = counts + 1

    def snapshots(self, last: int = CACHE_SIZE, peer: int = 0) -> list[Slice]:
        """A copy of the `last` ones, with the oldest in each slice's first row."""
        return [ring[rows[-last:]] for ring, rows in zip(*self.in_place(peer), strict=True)]

    def in_place(self, peer: int = 0) -> tuple[list[Slice], list[Indices]]:
        """For each slice, its ring and the rows in use, from the oldest on."""
        place = self._places[peer]
        counts = self._counts[:, place].tolist()
        rows = {n: np.arange(max(n - CACHE_SIZE, 0), n) % CACHE_SIZE for n in {*counts}}
        return self._rings, [place * CACHE_SIZE + rows[count] for count in counts]

    def restore(self, cache: Sequence[Slice]) -> None:
        """For a daemon. It fills the whole ring, so that no forgotten model stays behind."""
        for ring, counts, snapshots in zip(self._rings, self._counts, cache, strict=True):
            counts[0] = count = len(snapshots.age)
            ring[:] = snapshots[np.arange(CACHE_SIZE) % count]
