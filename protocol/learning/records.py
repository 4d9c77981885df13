"""The peers' records, ready to be learned from.

Peers that learn in one call have their records padded to the same length. So they are grouped by
how many they hold: one peer with many records must not make a thousand others as costly as itself.
"""

import random
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.per_peer import Columns, Floats, Indices, only

# The most records that a peer in each group holds. A last group takes the rest.
GROUP_LIMITS = (0, 1, 8, 32, 128)


class Records:
    """Except in `by_group`, the `rows` are peers of one group."""

    def __init__(
        self, layout: Layout, rng: random.Random, shares: Sequence[Sequence[Example]]
    ) -> None:
        self._layout, self._rng, self._shares = layout, rng, shares
        self.held: Indices = np.array([*map(len, shares)])
        self._groups = np.searchsorted(GROUP_LIMITS, self.held)
        # Each peer's row in its group's blocks.
        self._places = np.zeros(len(shares), np.intp)
        self._blocks: dict[int, list[Block]] = {}
        # A `Learner`'s slice is updated alone, so what each of several adds to the scores is kept
        # here, by (peer, slice, record, output).
        self._scores: dict[int, Floats] = {}
        for group in np.unique(self._groups).tolist():
            rows = np.flatnonzero(self._groups == group)
            self._places[rows] = np.arange(len(rows))
            self._blocks[group] = blocks = self._drawn(rows) if group else []
            if len(blocks) > 1 and not layout.learner.is_model:
                peers, records, outputs = blocks[0].targets.shape
                self._scores[group] = np.zeros((peers, len(blocks), records, outputs))
        # The first peer's blocks without the axis of peers, for a daemon needs them in every cycle.
        self._first: list[Block] = []

    def by_group(self, rows: Indices, *columns: *Columns) -> Iterator[tuple[Indices, *Columns]]:
        """Each group's part of the `rows`, and of the arrays that go with them."""
        if len(self._blocks) > 1 and rows.size > 1:
            for group in self._blocks:
                if members := only(self._groups[rows] == group, rows, *columns):
                    yield members
        elif rows.size:
            yield rows, *columns

    def blocks(self, rows: Indices, spans: slice = slice(None)) -> list[Block]:
        """One for each span, or none if these peers have no records."""
        group, places = self._find(rows)
        if rows.ndim or rows:
            return [block[places] for block in self._blocks[group][spans]]
        self._first = self._first or [block[0] for block in self._blocks[group]]
        return self._first[spans]

    def rest(self, index: int, rows: Indices) -> Floats | Literal[0]:
        """The scores of all other slices. `note` must follow if this slice's are still needed."""
        if not self._scores:
            return 0
        group, places = self._find(rows)
        self._scores[group][places, index] = 0.0
        rest: Floats = self._scores[group][places].sum(axis=-3)
        return rest

    def note(self, index: int, rows: Indices, scores: Floats) -> None:
        group, places = self._find(rows)
        self._scores[group][places, index] = scores

    def redraw(self, rows: Indices) -> bool:
        """A fresh sample for those that hold more records than a batch. Returns if any does."""
        if not only(has_more := self.held[rows] > self._layout.batch_size, rows):
            return False
        group, places = self._find(rows := rows[has_more])
        for block, drawn in zip(self._blocks[group], self._drawn(rows), strict=True):
            width = max(block.values.shape[-1], drawn.values.shape[-1])
            for each in (block, drawn):
                if each.columns is not None and (lacking := width - each.values.shape[-1]):
                    padding = [(0, 0), (0, 0), (0, lacking)]
                    each.values = np.pad(each.values, padding)
                    each.columns = np.pad(each.columns, padding)
            block[np.asarray(places)] = drawn
        self._first = []
        return True

    def _find(self, rows: Indices) -> tuple[int, Indices | int]:
        """Their group, and their rows in its blocks. A single one gives views, and no copies."""
        if rows.ndim:
            return self._groups.item(rows[0]), self._places[rows]
        return int(self._groups[rows]), int(self._places[rows])

    def _drawn(self, rows: Indices) -> list[Block]:
        shares = [self._shares[row] for row in rows.tolist()]
        return self._layout.blocks([*map(self._sample, shares)], [*map(len, shares)])

    def _sample(self, held: Sequence[Example]) -> Sequence[Example]:
        """All records, or a random one from each stretch of them."""
        size, draw = self._layout.batch_size, self._rng.random
        if len(held) <= size:
            return held
        return [held[(n * len(held) + int(draw() * len(held))) // size] for n in range(size)]
