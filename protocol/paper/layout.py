"""A `Learner`'s model, cut by columns into slices that each fit a datagram and learn alone."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from gossip_learning.protocol.learners.linear import Learner, LinearRule
from gossip_learning.protocol.learning.layout import Layout, NoRoomError, require_few_slices
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.model.slice import Slice, Span, evenly
from gossip_learning.protocol.per_peer import Floats, stacked


class ColumnLayout(Layout):
    """Stored models are cut in this way too, so the cuts must never change."""

    learner: Learner
    batch_size = 32

    def __init__(
        self,
        learner: Learner,
        classes: Sequence[object],
        variant: str,
        widths: tuple[int, int],
        room: int,
    ) -> None:
        """`widths` count the dense and the sparse columns, and `room` is a slice's, in bytes."""
        super().__init__(learner, classes)
        self.variant, self._room = variant, room
        self.spans = self._spans(0, widths[0], False) + self._spans(*widths, True)
        require_few_slices(len(self.spans))
        self.rules = [LinearRule(learner, span) for span in self.spans]
        self.codecs = [rule.codec for rule in self.rules]
        self.initial = [rule.initial for rule in self.rules]
        self.initial_snapshots = [stacked([model]) for model in self.initial]

    def formulas(self, snapshots: Iterable[Slice]) -> list[Formula]:
        pairs = zip(self.rules, snapshots, strict=True)
        weights = np.concatenate([rule.predicting(rows.weights) for rule, rows in pairs], axis=-1)
        return [Formula(each, np.zeros(len(each)), NO_COLUMNS, NO_COLUMNS) for each in weights]

    def slices_of(self, model: Formula, age: int) -> list[Slice]:
        slices = [Slice(np.array(age), first.weights.copy()) for first in self.initial]
        for rule, each in zip(self.rules, slices, strict=True):
            rule.predicting(each.weights)[:] = model.weights[:, rule.span.columns]
        return slices

    def without(
        self, chosen: Sequence[bool], freshest: Sequence[Slice], cache: Sequence[Slice]
    ) -> tuple[list[Slice], list[Slice]]:
        """A peer's models and its cache, with the chosen slices as they were at first."""
        freshest, cache = list(freshest), list(cache)
        for index in np.flatnonzero(chosen).tolist():
            freshest[index], cache[index] = self.initial[index], self.initial_snapshots[index]
        return freshest, cache

    def by_column(self, weights: Sequence[Floats]) -> Floats:
        whole = np.concatenate(weights, axis=-1)
        return whole.reshape(*whole.shape[:2], -1, whole.shape[-1]).swapaxes(1, 2)

    def _prepare(self, blocks: list[Block]) -> None:
        if len(blocks) > 1:
            squares = np.array([np.square(b.values, dtype=float).sum(axis=-1) for b in blocks])
            others = np.sqrt(np.maximum(squares.sum(axis=0) - squares, 0))
            for block, lengths in zip(blocks, others, strict=True):
                block.other_lengths = lengths
        for block in blocks:
            block.values = block.values.astype(np.float32)

    def _spans(self, start: int, width: int, sparse: bool) -> list[Span]:
        """The fewest, of nearly equal width. A slice's size may grow in any way with its width."""

        def size(columns: int) -> int:
            return LinearRule(self.learner, Span(start, columns, sparse, width)).codec.largest

        if width == 0:
            return []
        if (least := size(1)) > self._room:
            raise NoRoomError(
                f"with the learner {self.learner.name}, {len(self.classes) or 'no'} classes "
                f"need a max_datagram that is {least - self._room} bytes larger"
            )
        fitting = 1
        while 2 * fitting <= width and size(2 * fitting) <= self._room:
            fitting *= 2
        further = range(fitting + 1, min(2 * fitting, width + 1))
        runs = evenly(width, fitting + bisect_right(further, self._room, key=size))
        return [Span(start + run.start, len(run), sparse, width) for run in runs]
