"""All that training and prediction know of a task: the learner, the slices and the classes."""

from collections.abc import Iterable, Sequence

import numpy as np

from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Example, Rows, Slice, Span
from gossip_learning.protocol.per_peer import Floats, Indices, stacked


class Layout:
    def __init__(
        self, learner: BaseLearner, variant: str, spans: Sequence[Span], classes: Sequence[object]
    ) -> None:
        """`variant` chooses the paper's createModel. Without `classes`, the label is a number."""
        self.learner = learner
        self.variant = variant
        self.spans = spans
        self.classes = classes
        # As JSON writes them when they are keys.
        self.class_names = [str(c).lower() if isinstance(c, bool) else str(c) for c in classes]
        self.rules = [learner.rule(span) for span in spans]
        self.initial = [rule.initial for rule in self.rules]
        self.initial_snapshots = self.first_snapshots(self.initial)
        # The number of weights in one model.
        self.weights = sum(snapshot.weights.size for snapshot in self.initial_snapshots)

    def first_snapshots(self, slices: Sequence[Slice]) -> list[Slice]:
        """The cache of a peer that has had no other model."""
        pairs = zip(self.rules, slices, strict=True)
        return [stacked([rule.snapshot(model, None, 0)]) for rule, model in pairs]

    def blocks(self, batches: Sequence[Sequence[Example]], held: Sequence[int] = ()) -> list[Block]:
        """One or more records for each of some peers, cut into one block for each slice.

        If the batches are samples, `held` gives the number of records that each was drawn from.
        """
        examples = [example for batch in batches for example in batch]
        counts = np.array([len(batch) for batch in batches])[:, None]
        ranks = np.arange(counts.max())
        # Padding repeats the peer's last record, so it holds no value that the peer does not.
        places = counts.cumsum(axis=0) - counts + np.minimum(ranks, counts - 1)
        shares = ((ranks < counts) / counts).astype(np.float32)[..., None]
        targets = self._targets(np.array([example.label for example in examples], float)[places])
        noisy = np.array([batch[0].noisy for batch in batches])
        parts = self._cut([example.row for example in examples])
        others: Iterable[Floats | None] = [None] * len(self.spans)
        if len(self.spans) > 1 and not self.learner.traits.self_scaling:
            parts = list(parts)
            squares = np.array([np.square(x, dtype=float).sum(axis=1) for x, _ in parts])
            others = np.sqrt(np.maximum(squares.sum(axis=0) - squares, 0))[:, places]
        blocks, totals = [], np.array(held or counts[:, 0], float)
        for rule, (x, at), other in zip(self.rules, parts, others, strict=True):
            columns = None if at is None else at[places]
            block = Block(rule.span, x[places], columns, targets, shares, other, noisy, totals)
            blocks.append(rule.prepare(block))
        return blocks

    def formulas(self, snapshots: Iterable[Slice]) -> list[Formula]:
        """For each row, the model that its slices add up to."""
        pieces = [rule.formulas(rows) for rows, rule in zip(snapshots, self.rules, strict=True)]
        return [Formula.join(model) for model in zip(*pieces, strict=True)]

    def _cut(self, rows: Sequence[Rows]) -> Iterable[tuple[Floats, Indices | None]]:
        """For each span, a row of values for each record, and their columns if it is sparse."""
        dense = np.concatenate([row.dense for row in rows])
        if any(span.sparse for span in self.spans):
            owners = np.repeat(np.arange(len(rows)), [len(row.values) for row in rows])
            columns = np.concatenate([row.columns for row in rows])
            values = np.concatenate([row.values for row in rows])
        for span in self.spans:
            if span.sparse:
                inside = (span.start <= columns) & (columns < span.start + span.width)
                counts = np.bincount(owners[inside], minlength=len(rows))
                filled = np.arange(counts.max()) < counts[:, None]
                x, at = np.zeros(filled.shape, np.float32), np.zeros(filled.shape, np.intp)
                x[filled], at[filled] = values[inside], columns[inside] - span.start
                yield x, at
            else:  # hidden units get theirs from the linear slices; see `records`
                yield dense[:, span.start : span.start + span.own_columns], None

    def _targets(self, labels: Floats) -> Floats:
        if not self.classes:
            return labels[..., None]
        outputs = self.learner.outputs
        positive = np.arange(outputs) if outputs > 1 else 1
        return np.where(labels[..., None] == positive, 1, -1).astype(np.float32)
