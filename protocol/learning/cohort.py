"""The paper's createModel (Algorithm 2), slice by slice, for all the peers of one process.

Each peer is a row of the same arrays, and no row is ever computed from another. A daemon has one.
"""

import random
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.cache import Caches
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Example,
    Floats,
    Indices,
    Selection,
    Slice,
    is_sound,
)

# A peer with more records than this trains on a fresh sample of them each cycle.
BATCH_SIZE = 32
MAX_STEPS_ALONE_PER_RECORD = 50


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
        # By (slice, peer): set whenever a model changes, for its reader to clear.
        self.changed = np.full((len(layout.spans), size), True)
        # The updates that overflowed and were skipped.
        self.diverged = 0
        self._partners = self.freshest
        if not self._learner.merges_with_own:
            self._partners = [model.repeated(size) for model in layout.initial]
        self.set_examples([()] * size)

    def set_examples(self, examples: Sequence[Sequence[Example]]) -> None:
        """Each peer's records. Either every peer has some, or none has."""
        counts = np.array([len(held) for held in examples])
        self._examples = examples
        self.has_many_records = counts > BATCH_SIZE
        self._steps_alone = counts * np.minimum(counts, MAX_STEPS_ALONE_PER_RECORD)
        self._blocks = self._drawn(range(self.size)) if counts.any() else []
        self._scores = self._scored(slice(None))

    def restore(self, peer: int, freshest: Sequence[Slice], cache: Sequence[Slice]) -> None:
        row = slice(peer, peer + 1)
        for index, model in enumerate(freshest):
            self.freshest[index][row] = self._partners[index][row] = model
        self.changed[:, peer] = True
        self.caches.restore(peer, cache)
        self._scores = self._scored(slice(None))

    def begin_cycle(self, peers: Indices) -> None:
        peers = peers[self.has_many_records[peers]]
        if len(peers):
            for block, drawn in zip(self._blocks, self._drawn(peers.tolist()), strict=True):
                block[peers] = drawn
            if self._scores is not None:
                self._scores[peers] = self._scored(peers)

    def on_receive(self, index: int, peers: Indices, received: Slice) -> None:
        """A row of one slice for each of `peers`, which may name a peer more than once."""
        for turn in turns(peers):
            receivers, models = peers[turn], received[turn]
            self._add(index, receivers, self._create_model(index, receivers, models))
            if not self._learner.merges_with_own:
                self._partners[index][receivers] = models

    def train_alone(self, peers: Indices) -> bool:
        """One step without a partner, for as long as the records can justify the age it adds.

        A seed that waited for hours with one record must not greet the swarm with an old model.
        Returns whether any peer took a step.
        """
        peers = peers[self._steps_alone[peers] > 0]
        self._steps_alone[peers] -= 1
        for index, models in enumerate(self.freshest if len(peers) else ()):
            self._add(index, peers, self._update(index, peers, models[peers]))
        return len(peers) > 0

    def _create_model(self, index: int, peers: Indices, m1: Slice) -> Slice:
        if self._layout.variant == "rw":
            return self._update(index, peers, m1)
        merge, m2 = self._learner.merge, self._partners[index][peers]
        if self._layout.variant == "mu":
            return self._update(index, peers, merge(m1, m2))
        return merge(self._update(index, peers, m1), self._update(index, peers, m2))

    def _update(self, index: int, peers: Indices, models: Slice) -> Slice:
        if not self._blocks:
            return models
        block = self._blocks[index][peers]
        rest: Floats | float = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            if self._scores is not None:
                # Scores from before the update: every slice of a burst then sees the same gradient,
                # as it would in a whole model, and the first cannot take the step for all of them.
                self._scores[peers, index] = 0.0
                rest = self._scores[peers].sum(axis=1)
                self._scores[peers, index] = self._learner.score(models, block)
            updated = self._learner.update(models, block, rest)
        overflowed = np.flatnonzero(~is_sound(updated.weights))
        if len(overflowed):
            self.diverged += len(overflowed)
            updated[overflowed] = models[overflowed]
        updated.age = np.minimum(updated.age, MAX_AGE)
        return updated

    def _add(self, index: int, peers: Indices, models: Slice) -> None:
        self.freshest[index][peers] = models
        self.changed[index, peers] = True
        self.caches.add(index, peers, models)

    def _drawn(self, peers: Sequence[int]) -> list[Block]:
        held = (self._examples[peer] for peer in peers)
        return self._layout.blocks(
            [
                self._rng.sample(each, BATCH_SIZE) if len(each) > BATCH_SIZE else each
                for each in held
            ]
        )

    def _scored(self, peers: Selection) -> Floats | None:
        """What each of several slices adds to the scores, by (peer, slice, record, output)."""
        if len(self._blocks) < 2:
            return None
        pairs = zip(self.freshest, self._blocks, strict=True)
        scores = [self._learner.score(models[peers], block[peers]) for models, block in pairs]
        return np.stack(scores, axis=1)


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
