"""The records of a cohort's peers, ready to be learned from.

Rows of one block are padded to the same length, so peers are shelved by how many records they
hold: one rich peer must not make a thousand poor ones as costly as itself.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import (
    Example,
    Flags,
    Floats,
    Indices,
    Selection,
    Slice,
)

# The most records that a peer on each shelf holds. A last shelf takes the rest.
SHELF_LIMITS = (0, 1, 8, 32, 128)


class Shelf:
    """Peers with similar numbers of records. A `place` is a peer's position among them."""

    def __init__(
        self, layout: Layout, rng: random.Random, examples: Sequence[Sequence[Example]]
    ) -> None:
        self._layout, self._rng, self._examples = layout, rng, examples
        self._counts = np.array([len(held) for held in examples], float)
        self._blocks = self._drawn(range(len(examples)))
        # What each of several slices adds to the scores, by (place, slice, record, output).
        self._scores: Floats | None = None
        if len(self._blocks) > 1:
            shape = self._blocks[0].targets.shape
            self._scores = np.zeros((shape[0], len(self._blocks), *shape[1:]))
        # What hidden units read, by (place, record, column): the dense values, under the scaling
        # of the peer's own linear slices. So no other slice has to carry it.
        self._standardised: Floats | None = None
        if hidden := [span for span in layout.spans if span.units]:
            self._standardised = np.zeros((*shape[:2], hidden[0].total_width), np.float32)

    def redraw(self, places: Indices) -> None:
        for block, drawn in zip(self._blocks, self._drawn(places.tolist()), strict=True):
            block[places] = drawn

    def rescore(self, places: Indices, models: Sequence[Slice], peers: Indices) -> None:
        if self._scores is not None:
            for index, kept in enumerate(models):
                self._keep(index, places, kept[peers], self._records(index, places))

    def assess(self, places: Indices, first: Slice, swarm: Floats, curvatures: Floats) -> Floats:
        """Each peer's mean loss and curvature, with that `first` slice and its own others."""
        block = self._block(0, places, swarm, alone=False)
        rest = 0.0 if self._scores is None else self._scores[places, 1:].sum(axis=1)
        scores, found = self._layout.learner.assess(first, block, rest, curvatures)
        losses: Floats | Flags
        if not self._layout.classes:
            losses = (scores - block.targets) ** 2
        elif scores.shape[2] == 1:
            losses = (scores >= 0) != (block.targets > 0)
        else:
            losses = np.take_along_axis(block.targets, scores.argmax(2, keepdims=True), 2) < 0
        return np.column_stack([(losses * block.shares).sum(axis=(1, 2)), found])

    def learn(
        self, index: int, places: Indices, models: Slice, swarm: Floats, alone: bool
    ) -> tuple[Slice, Slice]:
        learner, block = self._layout.rules[index], self._block(index, places, swarm, alone)
        if self._scores is None:
            return learner.learn(models, block, 0.0)
        self._scores[places, index] = 0.0
        created, kept = learner.learn(models, block, self._scores[places].sum(axis=1))
        # Scores without the step that is only sent: every slice of a burst then sees the same
        # gradient, as it would in a whole model, and the first cannot take the step for all.
        self._keep(index, places, kept, block)
        return created, kept

    def _keep(self, index: int, places: Indices, model: Slice, block: Block) -> None:
        """What the other slices need of this one."""
        assert self._scores is not None
        learner = self._layout.rules[index]
        self._scores[places, index] = learner.score(model, block)
        if self._standardised is not None and block.span.own_columns:
            self._standardised[places, :, block.span.columns] = learner.standardised(model, block)

    def _records(self, index: int, places: Indices) -> Block:
        block = self._blocks[index][places]
        if self._standardised is not None and block.span.units:
            block.values = self._standardised[places, :, block.span.columns]
        return block

    def _block(self, index: int, places: Indices, swarm: Floats, alone: bool) -> Block:
        """`swarm` has each peer's estimates of the swarm's records and error."""
        block = self._records(index, places)
        block.held, block.alone = self._counts[places], alone
        block.swarm_records, block.swarm_error = np.maximum(swarm[:, 0], block.held), swarm[:, 1]
        return block

    def _drawn(self, places: Sequence[int]) -> list[Block]:
        return self._layout.blocks([self._batch(self._examples[place]) for place in places])

    def _batch(self, held: Sequence[Example]) -> Sequence[Example]:
        """All records, or a random one from each stretch of them."""
        size, draw = self._layout.learner.batch_size, self._rng.random
        if len(held) <= size:
            return held
        return [held[(n * len(held) + int(draw() * len(held))) // size] for n in range(size)]


class Holdings:
    def __init__(
        self, layout: Layout, rng: random.Random, examples: Sequence[Sequence[Example]]
    ) -> None:
        self.counts = np.array([len(held) for held in examples])
        self._kinds = np.searchsorted(SHELF_LIMITS, self.counts)
        self._places = np.zeros(len(examples), np.intp)
        self._shelves: dict[int, Shelf] = {}
        for kind in set(self._kinds.tolist()) - {0}:
            peers = np.flatnonzero(self._kinds == kind)
            self._places[peers] = np.arange(len(peers))
            self._shelves[kind] = Shelf(layout, rng, [examples[peer] for peer in peers.tolist()])
        self._is_uniform = len(self._shelves) == 1 and self.counts.all()

    def shelves(self, peers: Indices) -> Iterator[tuple[Shelf, Selection, Indices]]:
        """Each shelf that has some of `peers`, their positions in `peers`, and their places."""
        for kind, shelf in self._shelves.items():
            if self._is_uniform:
                yield shelf, slice(None), peers
            elif len(rows := np.flatnonzero(self._kinds[peers] == kind)):
                yield shelf, rows, self._places[peers[rows]]
