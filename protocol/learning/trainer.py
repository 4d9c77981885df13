"""A peer's models: the paper's createModel (Algorithm 2) and model cache, slice by slice."""

import random
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Block,
    Example,
    Floats,
    Slice,
    constant,
    is_sound,
)

CACHE_SIZE = 10
# A peer with more records than this trains on a fresh sample of them each cycle.
BATCH_SIZE = 32
MAX_STEPS_ALONE_PER_RECORD = 50
_NO_SCORES = constant(0)


class Trainer:
    def __init__(self, layout: Layout, rng: random.Random) -> None:
        self._layout = layout
        self._learner = layout.learner
        self._variant = layout.variant
        self._rng = rng
        # The cache has, for each slice, the learner's snapshots of the latest models, oldest first.
        self.freshest, self.cache = self.blank(layout)
        self._last_received = list(layout.initial)
        # Counts changes, so that others can tell when to look again.
        self.revision = 0
        self.diverged = 0
        # False while the models are made of this peer's own records and nothing else.
        self.has_merged = False
        self._examples: Sequence[Example] = ()
        self._blocks: list[Block] = []
        # What each slice adds to the batch's scores. None if the model is a single slice.
        self._scores: Floats | None = None
        self._steps_alone = 0

    @staticmethod
    def blank(layout: Layout) -> tuple[list[Slice], list[list[Slice]]]:
        """The paper's initModel: the initial model, and a cache that holds it."""
        return list(layout.initial), [[snapshot] for snapshot in layout.initial_snapshots]

    @property
    def age(self) -> int:
        return max(model.age for model in self.freshest)

    def set_examples(self, examples: Sequence[Example]) -> None:
        self._examples = examples
        self._steps_alone = len(examples) * min(len(examples), MAX_STEPS_ALONE_PER_RECORD)
        self._draw_batch()

    def restore(self, freshest: list[Slice], cache: list[list[Slice]], has_merged: bool) -> None:
        self.has_merged = has_merged
        self.freshest, self.cache, self._last_received = freshest, cache, list(freshest)
        self.revision += 1
        self._draw_batch()

    def begin_cycle(self) -> None:
        if len(self._examples) > BATCH_SIZE:
            self._draw_batch()

    def on_receive(self, index: int, model: Slice) -> None:
        self.has_merged = self.has_merged or model.age > 0
        if self._learner.merges_with_own:
            self._add(index, self._create_model(index, model, self.freshest[index]))
        else:
            self._add(index, self._create_model(index, model, self._last_received[index]))
            self._last_received[index] = model

    def train_alone(self) -> None:
        """One step without a partner, for as long as the records can justify the age it adds.

        A seed that waited for hours with one record must not greet the swarm with an old model.
        """
        if self._steps_alone > 0:
            self._steps_alone -= 1
            for index, model in enumerate(self.freshest):
                self._add(index, self._update(index, model))

    def _create_model(self, index: int, m1: Slice, m2: Slice) -> Slice:
        merge = self._learner.merge
        if self._variant == "mu":
            return self._update(index, merge(m1, m2))
        if self._variant == "um":
            return merge(self._update(index, m1), self._update(index, m2))
        return self._update(index, m1)

    def _update(self, index: int, model: Slice) -> Slice:
        if not self._blocks:
            return model
        block = self._blocks[index]
        rest = _NO_SCORES
        if self._scores is not None:
            # Scores from before the update: every slice of a burst then sees the same gradient,
            # as it would in a whole model, and the first cannot take the step for all of them.
            self._scores[index] = 0.0
            rest = np.add.reduce(self._scores)
            self._scores[index] = self._learner.score(model, block)
        updated = self._learner.update(model, block, rest)
        if not is_sound(updated.weights):
            self.diverged += 1
            return model
        if updated.age > MAX_AGE:
            updated.age = MAX_AGE
        return updated

    def _add(self, index: int, model: Slice) -> None:
        self.freshest[index] = model
        cache = self.cache[index]
        cache.append(self._learner.snapshot(model, cache[-1]))
        if len(cache) > CACHE_SIZE:
            del cache[0]
        self.revision += 1

    def _draw_batch(self) -> None:
        batch = self._examples
        if len(batch) > BATCH_SIZE:
            batch = self._rng.sample(batch, BATCH_SIZE)
        self._blocks = self._layout.blocks(batch) if batch else []
        self._scores = None
        if len(self._blocks) > 1:
            scores = map(self._learner.score, self.freshest, self._blocks)
            self._scores = np.array(list(scores), np.float32)
