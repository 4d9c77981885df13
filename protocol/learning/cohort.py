"""The paper's createModel (Algorithm 2), slice by slice, for all the peers of one process.

Each peer is a row of the same arrays, and no row is ever computed from another. A daemon has one.
"""

import random
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.cache import Caches
from gossip_learning.protocol.learning.census import Census
from gossip_learning.protocol.learning.holdings import Holdings
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Example,
    Indices,
    Integers,
    Selection,
    Slice,
    is_sound,
)
from gossip_learning.protocol.learning.standing import MASS, halve

MAX_STEPS_ALONE_PER_RECORD = 50
# With each census heard, `records` falls to no less than this share: a brief dip costs nothing.
RECORDS_KEPT = 0.9
# Peers of the first release are in no census. Their penalty is right for this many records.
UNCOUNTED_RECORDS = 10_000


class Cohort:
    def __init__(
        self, layout: Layout, rng: random.Random, size: int = 1, asked: Indices | None = None
    ) -> None:
        """`asked` are the peers that will have to predict; by default, all."""
        self._layout = layout
        self._learner = layout.learner
        self._rng = rng
        self.size = size
        self.freshest = [model.repeated(size) for model in layout.initial]
        self.caches = Caches(layout, size, np.arange(size) if asked is None else asked)
        self.census = Census(size, rng)
        # The records behind each peer's model. Unlike the census, it outlasts being cut off.
        self.records = np.zeros(size)
        # The average peer's records, and a guess at those in no census.
        self._mean_held, self._uncounted = np.zeros((2, size))
        # By (slice, peer): set whenever a model changes, for its reader to clear.
        self.changed = np.full((len(layout.spans), size), True)
        # The updates that overflowed and were skipped.
        self.diverged = 0
        self._partners = [model.repeated(size) for model in layout.initial]
        self.set_examples([()] * size)

    def set_examples(self, examples: Sequence[Sequence[Example]]) -> None:
        """Each peer's records."""
        self._holdings = Holdings(self._layout, self._rng, examples)
        counts = self._holdings.counts
        self.has_many_records = counts > self._learner.batch_size
        self._steps_alone = counts * np.minimum(counts, MAX_STEPS_ALONE_PER_RECORD)
        self.census.set_records(counts)
        self._rescore(np.arange(self.size))

    def restore(
        self, peer: int, freshest: Sequence[Slice], cache: Sequence[Slice], records: float
    ) -> None:
        row = slice(peer, peer + 1)
        for index, model in enumerate(freshest):
            self.freshest[index][row] = self._partners[index][row] = model
        self.changed[:, peer] = True
        self.caches.restore(peer, cache)
        self.records[peer] = records
        self._rescore(np.array([peer]))

    def on_send(self, peers: Indices | int) -> None:
        """Before each message. One peer is given as a number, which is several times as fast."""
        for model in self.freshest:
            if model.standing is not None:
                halve(model.standing, peers)

    def begin_cycle(self, peers: Indices) -> None:
        """A peer with more records than a batch holds draws a fresh sample of them."""
        peers = peers[self.has_many_records[peers]]
        if len(peers):
            for shelf, _, places in self._holdings.shelves(peers):
                shelf.redraw(places)
            self._rescore(peers)

    def on_census(self, peers: Indices, heard: Integers) -> None:
        """A row of a census for each of `peers`, which may name a peer more than once."""
        for turn in turns(peers):
            receivers = peers[turn]
            self.census.merge(receivers, heard[turn])
            members, records = self.census.estimates(receivers).T
            self.records[receivers] = np.maximum(records, RECORDS_KEPT * self.records[receivers])
            self._mean_held[receivers] = records / members
            self._uncounted[receivers] *= RECORDS_KEPT

    def on_receive(self, index: int, peers: Indices, received: Slice) -> None:
        """A row of one slice for each of `peers`, which may name a peer more than once."""
        if received.standing is not None and not received.standing[:, MASS].all():
            hearers = np.unique(peers[(received.standing[:, MASS] == 0) & (received.age > 0)])
            self._uncounted[hearers] = UNCOUNTED_RECORDS
            if index == 0:  # a hop all the same, or the count would never be renewed
                self.census.merge(hearers, self.census.rows[hearers])
        for turn in turns(peers):
            receivers, models = peers[turn], received[turn]
            created, kept = self._create_model(index, receivers, models)
            self._add(index, receivers, created)
            self._partners[index][receivers] = kept if self._learner.merges_with_own else models

    def train_alone(self, peers: Indices) -> bool:
        """An update without a partner, for as long as the records can justify the age it adds.

        A seed that waited for hours with one record must not greet the swarm with an old model.
        Returns whether any peer was updated.
        """
        if len(peers):
            self.census.forget_others(peers)
            self._uncounted[peers] = 0
        peers = peers[self._steps_alone[peers] > 0]
        self._steps_alone[peers] -= 1
        for index, models in enumerate(self.freshest if len(peers) else ()):
            created, _ = self._update(index, peers, models[peers], alone=True)
            self._add(index, peers, created)
            if self._learner.merges_with_own:
                self._partners[index][peers] = created
        return len(peers) > 0

    def _create_model(self, index: int, peers: Indices, m1: Slice) -> tuple[Slice, Slice]:
        """The new model, and what the peer keeps of it; see `Learner.learn`."""
        if self._layout.variant == "rw":
            return self._update(index, peers, m1)
        merge, span = self._learner.merge, self._layout.spans[index]
        m2 = self._partners[index][peers]
        if (stands := self.freshest[index].standing) is not None:
            m2.standing = stands[peers]  # with the sends since it was kept
        if self._layout.variant == "mu":
            return self._update(index, peers, merge(m1, m2, span))
        created = merge(self._update(index, peers, m1)[0], self._update(index, peers, m2)[0], span)
        return created, created

    def _update(
        self, index: int, peers: Indices, models: Slice, alone: bool = False
    ) -> tuple[Slice, Slice]:
        created = kept = models
        records = np.maximum(self.records[peers], self._uncounted[peers])
        swarm = np.column_stack([records, self._mean_held[peers]])
        for shelf, rows, places in self._holdings.shelves(peers):
            with np.errstate(over="ignore", invalid="ignore"):
                new = shelf.learn(index, places, models[rows], swarm[rows], alone)
            if isinstance(rows, slice):
                created, kept = new
                break
            if created is models:
                created, kept = models.repeated(1), models.repeated(1)
            created[rows], kept[rows] = new
        overflowed = np.flatnonzero(~is_sound(created.weights))
        if len(overflowed):
            self.diverged += len(overflowed)
            created[overflowed] = kept[overflowed] = models[overflowed]
            self._rescore(peers[overflowed])
        created.age, kept.age = np.minimum(created.age, MAX_AGE), np.minimum(kept.age, MAX_AGE)
        return created, kept

    def _add(self, index: int, peers: Indices, models: Slice) -> None:
        self.freshest[index][peers] = models
        self.changed[index, peers] = True
        self.caches.add(index, peers, models)

    def _rescore(self, peers: Indices) -> None:
        for shelf, rows, places in self._holdings.shelves(peers):
            shelf.rescore(places, self.freshest, peers[rows])


def turns(peers: Indices) -> Sequence[Selection]:
    """Split positions in `peers` so that no part names a peer twice, keeping each peer's order."""
    if len(peers) < 2:
        return [slice(None)] * len(peers)
    order = np.argsort(peers, kind="stable")
    ordered = peers[order]
    earlier = np.arange(len(peers)) - np.searchsorted(ordered, ordered)
    if not earlier.any():
        return [slice(None)]
    return np.split(order[np.argsort(earlier, kind="stable")], np.bincount(earlier).cumsum()[:-1])
