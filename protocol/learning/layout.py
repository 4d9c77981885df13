"""All that training and prediction know of a task: the learner, the slices and the classes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Example, Rows, Slice, Span
from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.protocol.wire.message import SliceCodec

MAX_SLICES = 4096


class NoRoomError(InputError):
    """A larger `max_datagram` may help."""


def require_few_slices(count: int) -> None:
    if count > MAX_SLICES:
        raise NoRoomError(
            f"the model needs {count} slices and the limit is {MAX_SLICES}: "
            "use fewer buckets or a smaller model, or a larger max_datagram"
        )


class Layout(ABC):
    # A peer with more records than this trains on a fresh sample of them each cycle.
    batch_size: int
    # The groups of columns into which records are cut.
    spans: Sequence[Span]
    # For each slice: how it travels, and what every peer starts from.
    codecs: Sequence[SliceCodec]
    initial: Sequence[Slice]
    # The model cache of a peer that has had no other model.
    initial_snapshots: list[Slice]

    def __init__(self, learner: BaseLearner, classes: Sequence[object]) -> None:
        """Without `classes`, the label is a number."""
        self.learner = learner
        self.classes = classes
        # As JSON writes them when they are keys.
        self.class_names = [str(c).lower() if isinstance(c, bool) else str(c) for c in classes]

    @property
    def weights(self) -> int:
        """How many one model has."""
        return sum(snapshot.weights.size for snapshot in self.initial_snapshots)

    @abstractmethod
    def formulas(self, snapshots: Iterable[Slice]) -> list[Formula]:
        """The model in each row of a cache, in the form that predicts."""

    def from_table(self, table: dict[str, Any]) -> Formula:
        """The reverse of `Formula.table`."""
        return Formula.from_dict(table)

    @abstractmethod
    def by_column(self, weights: Sequence[Floats]) -> Floats:
        """From each slice's weights in some messages, by (message, kind of vector, row, column)."""

    def blocks(self, batches: Sequence[Sequence[Example]], held: Sequence[int] = ()) -> list[Block]:
        """One or more records for each of some peers, cut into one block for each span.

        If the batches are samples, `held` gives the number of records that each was drawn from.
        """
        examples = [example for batch in batches for example in batch]
        counts = np.array([len(batch) for batch in batches])[:, None]
        ranks = np.arange(counts.max())
        # Padding repeats the peer's last record, so it holds no value that the peer does not.
        places = counts.cumsum(axis=0) - counts + np.minimum(ranks, counts - 1)
        shares = ((ranks < counts) / counts).astype(np.float32)[..., None]
        targets = np.array([example.label for example in examples], float)[places][..., None]
        if self.classes:
            positive = np.arange(self.learner.outputs) if self.learner.outputs > 1 else 1
            targets = np.where(targets == positive, 1, -1).astype(np.float32)
        noisy = np.array([batch[0].noisy for batch in batches])
        parts = self._cut([example.row for example in examples])
        rest = targets, shares, None, noisy, np.array(held or counts[:, 0], float)
        blocks = [
            Block(span, x[places], None if at is None else at[places], *rest)
            for span, (x, at) in zip(self.spans, parts, strict=True)
        ]
        self._prepare(blocks)
        return blocks

    @abstractmethod
    def _prepare(self, blocks: list[Block]) -> None:
        """Work that is done once for a peer's records, rather than at every update."""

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
            else:
                yield dense[:, span.columns], None
