"""The paper's createModel (Algorithm 2), slice by slice, for all the peers of one process.

Each peer is a row of the same arrays, and no row is ever computed from another. A daemon has one.
"""

import random
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.cache import Caches
from gossip_learning.protocol.learning.census import Census
from gossip_learning.protocol.learning.debut import Debut
from gossip_learning.protocol.learning.error_estimate import ErrorEstimate
from gossip_learning.protocol.learning.gate import LESSONS, Gate
from gossip_learning.protocol.learning.holdings import Holdings
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Example,
    Flags,
    Floats,
    Indices,
    Integers,
    Selection,
    Slice,
    is_sound,
)
from gossip_learning.protocol.learning.standing import MASS, halved

MAX_STEPS_ALONE_PER_RECORD = 50
# With each census heard, `records` falls to no less than this share: a brief dip costs nothing.
RECORDS_KEPT = 0.9
# It falls only once a count has had time to spread, for any member can start the count again.
HEARD_BEFORE_FALL = 12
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
        self.error = ErrorEstimate(size, self._learner.regression)
        self.debut = Debut(len(layout.spans), size, LESSONS * self._learner.is_wary)
        # The records behind each peer's model. Unlike the census, it outlasts being cut off.
        self.records = np.zeros(size)
        # A guess at the records that are in no census.
        self._uncounted = np.zeros(size)
        # By (slice, peer): set whenever a model changes, for its reader to clear.
        self.changed = np.full((len(layout.spans), size), True)
        # The updates that overflowed and were skipped.
        self.diverged = 0
        self._partners = [model.repeated(size) for model in layout.initial]
        self._gates = [
            Gate(layout, n, size) for n in range(len(layout.spans) * self._learner.is_wary)
        ]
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
        for gate, withheld in zip(self._gates, self.debut.withheld[:, peer], strict=False):
            if not withheld:
                gate.trust_own_model(peer)
        self._rescore(np.array([peer]))

    def outgoing(self, index: int, peers: Indices) -> Slice:
        """A copy of one slice, as each of `peers` would send it now."""
        models = self.freshest[index][peers]
        if models.standing is not None:
            models.standing = halved(models.standing)
        return models

    def on_sent(self, index: int, peers: Indices | int) -> None:
        """After a slice has left. One peer is given as a number, which is several times as fast."""
        if (stands := self.freshest[index].standing) is not None:
            stands[peers] = halved(stands[peers])

    def begin_cycle(self, peers: Indices) -> None:
        """There is work only for peers that wait, or have more records than a batch holds."""
        if len(rich := peers[self.has_many_records[peers]]):
            for shelf, _, places in self._holdings.shelves(rich):
                shelf.redraw(places)
            self._rescore(rich)
        if len(waiting := peers[self.debut.is_waiting[peers] & (self._holdings.counts[peers] > 0)]):
            self.make_first_model(waiting)
            self.debut.wait(waiting, self.census.ahead_of(waiting))

    def make_first_model(self, peers: Indices) -> None:
        """For those without any: one to predict with, to judge others by, and to go first with."""
        if len(peers := peers[sum(models.age[peers] for models in self.freshest) == 0]):
            self._step_alone(peers)

    def go_first(self, peers: Indices) -> None:
        """For experiments: these peers wait for nobody."""
        self.make_first_model(peers)
        self.debut.skip(peers)

    def on_census(self, peers: Indices, heard: Integers) -> None:
        """A row of a census for each of `peers`, which may name a peer more than once."""
        self.debut.on_heard(peers)
        for turn in turns(peers):
            receivers = peers[turn]
            self.census.merge(receivers, heard[turn])
            members, records = self.census.steady_estimates(receivers).T
            # Forged entries can push out all that hold records, but not without counting as peers.
            records = np.maximum(records, members)
            kept = np.where(self.census.heard[receivers] > HEARD_BEFORE_FALL, RECORDS_KEPT, 1.0)
            self.records[receivers] = np.maximum(records, kept * self.records[receivers])
            self._uncounted[receivers] *= RECORDS_KEPT

    def on_error_reports(self, peers: Indices, reports: Floats) -> None:
        """A report for each of `peers`, which may name a peer more than once."""
        for turn in turns(peers):
            self.error.on_reports(peers[turn], reports[turn])

    def estimates(self, peers: Indices) -> Floats:
        """For each of `peers`: the swarm's peers, its records, and its error or NaN."""
        return np.column_stack([self.census.estimates(peers), self.error.estimates(peers)])

    def on_receive(self, index: int, peers: Indices, received: Slice) -> Flags:
        """A row of one slice for each of `peers`, which may name a peer more than once.

        Returns whether each was refused.
        """
        self.debut.on_heard(peers)
        if received.standing is not None and not received.standing[:, MASS].all():
            hearers = np.unique(peers[(received.standing[:, MASS] == 0) & (received.age > 0)])
            self._uncounted[hearers] = UNCOUNTED_RECORDS
            if index == 0:  # a hop all the same, or the count would never be renewed
                self.census.merge(hearers, self.census.rows[hearers])
        refused = np.full(len(peers), False)
        for turn in turns(peers):
            refused[turn] = self._take(index, peers[turn], received[turn])
        return refused

    def train_alone(self, peers: Indices) -> bool:
        """For peers that have nobody to gossip with. Returns whether any was updated."""
        if len(peers):
            self.census.forget_others(peers)
            self.error.forget(peers)
            self._uncounted[peers] = 0
        return self._step_alone(peers)

    def _step_alone(self, peers: Indices) -> bool:
        """An update without a partner, for as long as the records can justify the age it adds.

        A seed that waited for hours with one record must not greet the swarm with an old model.
        """
        peers = peers[self._steps_alone[peers] > 0]
        self._steps_alone[peers] -= 1
        for index, models in enumerate(self.freshest if len(peers) else ()):
            created, _ = self._update(index, peers, models[peers], alone=True)
            self._add(index, peers, created)
            if self._learner.merges_with_own:
                self._partners[index][peers] = created
        return len(peers) > 0

    def _take(self, index: int, peers: Indices, m1: Slice) -> Flags:
        """For peers named once. Returns whether each refused; an empty model is no offence."""
        m2, taken = self._partners[index][peers], np.full(len(peers), True)
        is_trained = m1.age > 0
        if (stands := self.freshest[index].standing) is not None:
            m2.standing = stands[peers]  # with the sends since it was kept
        if self._gates:
            debut = self.debut.withheld[index, peers], self.debut.saw_birth[peers]
            taken, m1, m2 = self._gates[index].admit(peers, m1, m2, *debut)
            taken &= is_trained
        refused: Flags = ~taken & is_trained
        self.debut.on_models(index, peers, taken & is_trained, refused)
        if len(rows := np.flatnonzero(taken)) < len(peers):
            peers, m1, m2 = peers[rows], m1[rows], m2[rows]
        if len(peers):
            if index == 0:
                self._assess(peers, m1)
            created, kept = self._create_model(index, peers, m1, m2)
            self._add(index, peers, created)
            self._partners[index][peers] = kept if self._learner.merges_with_own else m1
        return refused

    def _assess(self, peers: Indices, arrived: Slice) -> None:
        """An empty model's loss would tell nothing of the swarm, and all of the label."""
        means = np.zeros((len(peers), 2))
        swarm, curvatures = self._swarm(peers), self.error.curvatures(peers)
        for shelf, rows, places in self._holdings.shelves(peers):
            with np.errstate(over="ignore", invalid="ignore"):
                means[rows] = shelf.assess(places, arrived[rows], swarm[rows], curvatures[rows])
        self.error.on_scores(peers, means, self._holdings.counts[peers] * (arrived.age > 0))

    def _swarm(self, peers: Indices) -> Floats:
        records = np.maximum(self.records[peers], self._uncounted[peers])
        return np.column_stack([records, self.error.estimates(peers)])

    def _create_model(
        self, index: int, peers: Indices, m1: Slice, m2: Slice
    ) -> tuple[Slice, Slice]:
        """The new model, and what the peer keeps of it; see `Learner.learn`."""
        if self._layout.variant == "rw":
            return self._update(index, peers, m1)
        merge, span = self._layout.rules[index].merge, self._layout.spans[index]
        if self._layout.variant == "mu":
            return self._update(index, peers, merge(m1, m2, span))
        created = merge(self._update(index, peers, m1)[0], self._update(index, peers, m2)[0], span)
        return created, created

    def _update(
        self, index: int, peers: Indices, models: Slice, alone: bool = False
    ) -> tuple[Slice, Slice]:
        created = kept = models
        swarm = self._swarm(peers)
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
    ordered, order = np.divmod(np.sort(peers * len(peers) + np.arange(len(peers))), len(peers))
    parts: list[Selection] = []
    while (is_repeat := np.append(False, ordered[1:] == ordered[:-1])).any():
        parts.append(order[~is_repeat])
        ordered, order = ordered[is_repeat], order[is_repeat]
    return [*parts, order] if parts else [slice(None)]
