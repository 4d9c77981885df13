"""A peer's records, ready to be learned from.

A `Learner`'s slice is updated alone, so the scores that the others give are kept here too.
"""

import copy
import random
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.per_peer import Floats, Indices


class Records:
    """It has a row for each list of `examples`, and works on the first unless it is indexed."""

    def __init__(
        self, layout: Layout, rng: random.Random, examples: Sequence[Sequence[Example]]
    ) -> None:
        self._layout, self._rng, self._examples = layout, rng, examples
        self._at: int | Indices = 0
        self._taken: dict[int, Block] = {}
        self._blocks = self._drawn(range(len(examples)))
        peers, records, outputs = self._blocks[0].targets.shape
        # What each of several slices adds to the scores, by (peer, slice, record, output).
        self._scores: Floats | None = None
        if len(self._blocks) > 1 and not layout.learner.is_model:
            self._scores = np.zeros((peers, len(self._blocks), records, outputs))

    def __getitem__(self, rows: int | Indices) -> Self:
        selection = copy.copy(self)
        selection._at, selection._taken = rows, {}
        return selection

    def block(self, index: int) -> Block:
        if not (block := self._taken.get(index)):
            block = self._taken[index] = self._blocks[index][self._at]
        return block

    def blocks(self) -> list[Block]:
        return [*map(self.block, range(len(self._blocks)))]

    def rest(self, index: int) -> Any:
        """The scores of all other slices. `note` must follow if this slice's are still needed."""
        if self._scores is None:
            return 0
        self._scores[self._at, index] = 0.0
        return np.add.reduce(self._scores[self._at], -3)

    def note(self, index: int, scores: Floats) -> None:
        assert self._scores is not None
        self._scores[self._at, index] = scores

    def redraw(self) -> None:
        """A fresh sample, for a peer that holds more records than a batch."""
        rows, self._taken = np.atleast_1d(self._at), {}
        for block, drawn in zip(self._blocks, self._drawn(rows.tolist()), strict=True):
            width = max(block.values.shape[-1], drawn.values.shape[-1])
            for name in ("values", "columns") if block.span.sparse else ():
                for each in (block, drawn):
                    setattr(each, name, _widened(getattr(each, name), width))
            for ours, theirs in zip(block.fields(), drawn.fields(), strict=True):
                if isinstance(ours, np.ndarray):
                    ours[rows] = theirs

    def _drawn(self, rows: Sequence[int]) -> list[Block]:
        held = [self._examples[row] for row in rows]
        return self._layout.blocks([*map(self._sample, held)], [*map(len, held)])

    def _sample(self, held: Sequence[Example]) -> Sequence[Example]:
        """All records, or a random one from each stretch of them."""
        size, draw = self._layout.batch_size, self._rng.random
        if len(held) <= size:
            return held
        return [held[(n * len(held) + int(draw() * len(held))) // size] for n in range(size)]


def _widened(entries: Any, width: int) -> Any:
    lacking = width - entries.shape[-1]
    return np.pad(entries, [(0, 0), (0, 0), (0, lacking)]) if lacking else entries
