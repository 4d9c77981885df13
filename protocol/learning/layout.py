"""All that training and prediction know of a task: the learner, the slices and the classes."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Block, Example, Floats, Span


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
        self.initial = [learner.initial(span) for span in spans]
        self.initial_snapshots = [learner.snapshot(model, model) for model in self.initial]

    def blocks(self, examples: Sequence[Example]) -> list[Block]:
        """A batch of records, cut into one block for each slice."""
        rows = [example.row for example in examples]
        targets = self._targets(np.array([[example.label] for example in examples], np.float64))
        dense = rows[0].dense if len(rows) == 1 else np.concatenate([row.dense for row in rows])
        owners = np.repeat(np.arange(len(rows)), [len(row.values) for row in rows])
        columns = np.concatenate([row.columns for row in rows])
        values = np.concatenate([row.values for row in rows])
        blocks, noisy = [], examples[0].noisy
        for span in self.spans:
            if span.sparse:
                inside = (span.start <= columns) & (columns < span.start + span.width)
                used, places = np.unique(columns[inside] - span.start, return_inverse=True)
                x: Floats = np.zeros((len(rows), len(used)), np.float32)
                x[owners[inside], places] = values[inside]
                blocks.append(Block(span, used, x, targets, True, noisy))
            else:
                x = dense[:, span.start : span.start + span.width]
                blocks.append(Block(span, slice(None), x, targets, not np.isnan(x).any(), noisy))
        return [self.learner.prepare(block) for block in blocks]

    def _targets(self, labels: Floats) -> Floats:
        if not self.classes:
            return labels
        outputs = self.learner.outputs
        positive = np.arange(outputs) if outputs > 1 else 1
        return np.where(labels == positive, 1, -1).astype(np.float32)
