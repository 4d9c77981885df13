"""What follows from a task, worked out once and shared by every node in a process."""

import sys
from collections.abc import Callable
from itertools import pairwise

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.learners import learner_class
from gossip_learning.protocol.learning.model import Span
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire.slices import SliceCodec

# What a datagram keeps free of slices: the proxy's envelope (40), the frame (55), the message's
# and the slice's own fields (85), and eight IPv4 view entries (80).
RESERVED_BYTES = 260
MAX_SLICES = 4096


class NoRoomError(InputError):
    """A larger `max_datagram` may help."""


class CompiledTask:
    def __init__(self, task: Task, sliced: bool = True) -> None:
        """A model that will never be sent need not be `sliced` to fit datagrams."""
        self.task = task
        self.fingerprint = task.fingerprint()
        self.classes = task.label.classes or ()
        learner = learner_class(task.learner.name)
        outputs = len(self.classes) if len(self.classes) > 2 else 1
        self._learner = learner(task.learner.settings, outputs, regression=not self.classes)
        self._learner.label_range = task.label.range
        self.encoder = Encoder(task, learner.self_scaling)
        self.slice_room = task.max_datagram - RESERVED_BYTES if sliced else sys.maxsize
        dense = self.encoder.dense_width
        spans = self._cut(0, dense, False) + self._cut(dense, self.encoder.width - dense, True)
        spans += self._groups(self._learner.hidden_units, dense)
        if len(spans) > MAX_SLICES:
            raise NoRoomError(
                f"the model needs {len(spans)} slices and the limit is {MAX_SLICES}: "
                "use fewer buckets or hidden units, or a larger max_datagram"
            )
        self.layout = Layout(self._learner, task.learner.variant, spans, self.classes)
        self.codecs = [self._codec(span) for span in spans]

    def _cut(self, start: int, width: int, sparse: bool) -> list[Span]:
        """The fewest spans, of nearly equal width, of which each fits a datagram."""
        if width == 0:
            return []
        runs = _evenly(width, self._most(lambda n: Span(start, n, sparse, width, 1)))
        kind = sparse, width, len(runs), range(0), self.encoder.sparse_features
        return [Span(start + run.start, len(run), *kind) for run in runs]

    def _groups(self, units: int, dense: int) -> list[Span]:
        """Likewise for hidden units. If one has no room for all columns, each reads a window."""
        if not units or not dense:
            return []
        width = min(self._most(lambda n: Span(0, n, False, dense, 1, range(1))), dense)
        runs = _evenly(units, self._most(lambda n: Span(0, width, False, dense, 1, range(n))))
        starts = [(dense - width) * i // max(len(runs) - 1, 1) for i in range(len(runs))]
        return [
            Span(start, width, False, dense, len(runs), run)
            for start, run in zip(starts, runs, strict=True)
        ]

    def _most(self, span_of: Callable[[int], Span]) -> int:
        """The largest number whose span fits a datagram."""
        one, two = (self._codec(span_of(n)).max_size for n in (1, 2))
        if one > self.slice_room:
            raise NoRoomError(
                f"{len(self.classes)} classes need a max_datagram of {one + RESERVED_BYTES} or more"
            )
        return 1 + (self.slice_room - one) // (two - one)

    def _codec(self, span: Span) -> SliceCodec:
        rule = self._learner.rule_for(span)
        return SliceCodec(rule.initial(span), rule.wire_type(span), span.sparse)


def _evenly(total: int, most: int) -> list[range]:
    count = -(-total // most)
    return [range(*edges) for edges in pairwise(total * i // count for i in range(count + 1))]
