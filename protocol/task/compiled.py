"""What follows from a task, worked out once and shared by every node in a process."""

import sys
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.learners import learner_class
from gossip_learning.protocol.learning.model import Block, Floats, Span
from gossip_learning.protocol.task.encoder import Encoder, Example
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire.slices import SliceCodec

# What a datagram keeps free of slices: the proxy's envelope (40), the frame (55), the message's
# and the slice's own fields (85), and eight IPv4 view entries (80).
RESERVED_BYTES = 260
MAX_SLICES = 4096


class CompiledTask:
    def __init__(self, task: Task, sliced: bool = True) -> None:
        """A model that will never be sent need not be `sliced` to fit datagrams."""
        self.task = task
        self.fingerprint = task.fingerprint()
        self.classes = task.label.classes or ()
        # As JSON writes them when they are keys.
        self.class_names = [str(c).lower() if isinstance(c, bool) else str(c) for c in self.classes]
        self.outputs = len(self.classes) if len(self.classes) > 2 else 1
        learner = learner_class(task.learner.name)
        self.learner = learner(task.learner.settings, self.outputs, regression=not self.classes)
        self.encoder = Encoder(task, learner.self_scaling)
        self.slice_room = task.max_datagram - RESERVED_BYTES if sliced else sys.maxsize
        dense = self.encoder.dense_width
        self.spans = self._cut(0, dense, False) + self._cut(dense, self.encoder.width - dense, True)
        if len(self.spans) > MAX_SLICES:
            raise InputError(
                f"the model needs {len(self.spans)} slices and the limit is {MAX_SLICES}: "
                "use fewer buckets or a larger max_datagram"
            )
        self.initial = [self.learner.initial(span) for span in self.spans]
        self.initial_snapshots = [self.learner.snapshot(model, model) for model in self.initial]
        self.codecs = [self._codec(span) for span in self.spans]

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
        positive = np.arange(self.outputs) if self.outputs > 1 else 1
        return np.where(labels == positive, 1, -1).astype(np.float32)

    def _cut(self, start: int, width: int, sparse: bool) -> list[Span]:
        """The fewest spans, of nearly equal width, of which each fits a datagram."""
        if width == 0:
            return []
        one, two = (self._codec(Span(start, n, sparse, width, 1)).max_size for n in (1, 2))
        if one > self.slice_room:
            raise InputError(
                f"{len(self.classes)} classes need a max_datagram of {one + RESERVED_BYTES} or more"
            )
        widest = 1 + (self.slice_room - one) // (two - one)
        count = -(-width // widest)
        edges = [start + width * i // count for i in range(count + 1)]
        return [Span(low, high - low, sparse, width, count) for low, high in pairwise(edges)]

    def _codec(self, span: Span) -> SliceCodec:
        return SliceCodec(self.learner.initial(span), self.learner.wire_type(span), span.sparse)
