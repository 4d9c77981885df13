"""All that training and prediction know of a task: the learner, the slices and the classes."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.formula import Formula
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Example, Floats, Indices, Rows, Slice, Span


class Layout:
    def __init__(
        self, learner: Learner, variant: str, spans: Sequence[Span], classes: Sequence[object]
    ) -> None:
        """`variant` chooses the paper's createModel. Without `classes`, the label is a number."""
        self.learner = learner
        self.variant = variant
        self.spans = spans
        self.classes = classes
        # As JSON writes them when they are keys.
        self.class_names = [str(c).lower() if isinstance(c, bool) else str(c) for c in classes]
        self.rules = [learner.rule_for(span) for span in spans]
        self.initial = [rule.initial(span) for rule, span in zip(self.rules, spans, strict=True)]
        self.initial_snapshots = self.first_snapshots(self.initial)
        # How many one model has.
        self.weights = sum(snapshot.weights.size for snapshot in self.initial_snapshots)

    def first_snapshots(self, slices: Sequence[Slice]) -> list[Slice]:
        """The cache of a peer that has had no other model."""
        return [
            rule.snapshot(model, None, np.zeros(1, np.intp), span)
            for model, rule, span in zip(slices, self.rules, self.spans, strict=True)
        ]

    def blocks(self, batches: Sequence[Sequence[Example]]) -> list[Block]:
        """One or more records for each peer, cut into one block for each slice."""
        examples = [example for batch in batches for example in batch]
        counts = np.array([len(batch) for batch in batches])[:, None]
        ranks = np.arange(counts.max())
        # Padding repeats the peer's last record, so it holds no value that the peer does not.
        places = counts.cumsum(axis=0) - counts + np.minimum(ranks, counts - 1)
        shares = ((ranks < counts) / counts).astype(np.float32)[..., None]
        targets = self._targets(np.array([example.label for example in examples], float)[places])
        noisy = np.array([batch[0].noisy for batch in batches])
        parts = self._cut([example.row for example in examples])
        held = counts[:, 0].astype(float)
        rest = targets, shares, noisy, held, held, np.full(len(held), np.nan)
        return [
            self.learner.prepare(Block(span, x[places], None if at is None else at[places], *rest))
            for span, (x, at) in zip(self.spans, parts, strict=True)
        ]

    def formulas(self, snapshots: Iterable[Slice]) -> list[Formula]:
        """For each row, the model that its slices add up to."""
        slices = zip(snapshots, self.rules, self.spans, strict=True)
        pieces = [rule.formulas(rows, span) for rows, rule, span in slices]
        return [Formula.join(model) for model in zip(*pieces, strict=True)]

    def _cut(self, rows: Sequence[Rows]) -> Iterator[tuple[Floats, Indices | None]]:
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
            else:  # hidden units get theirs from the linear slices; see `holdings`
                yield dense[:, span.start : span.start + span.own_columns], None

    def _targets(self, labels: Floats) -> Floats:
        if not self.classes:
            return labels[..., None]
        outputs = self.learner.outputs
        positive = np.arange(outputs) if outputs > 1 else 1
        return np.where(labels[..., None] == positive, 1, -1).astype(np.float32)
