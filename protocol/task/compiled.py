"""What follows from a task, worked out once and shared by every node in a process."""

import sys
from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.schema import Task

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
        choice = task.learner
        self._learner = learner_class(choice.name)(
            choice.name, choice.settings, len(self.classes), task.label.range
        )
        self.encoder = Encoder(task, self._learner.traits.self_scaling)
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
        self.codecs = [rule.codec for rule in self.layout.rules]

    def _cut(self, start: int, width: int, sparse: bool) -> list[Span]:
        """The fewest spans, of nearly equal width, of which each fits a datagram."""
        if width == 0:
            return []
        runs = _evenly(width, self._most(width, lambda n: Span(start, n, sparse, width, 1)))
        kind = sparse, width, len(runs), range(0), self.encoder.sparse_features
        return [Span(start + run.start, len(run), *kind) for run in runs]

    def _groups(self, units: int, dense: int) -> list[Span]:
        """Likewise for hidden units. If one has no room for all columns, each reads a window."""
        if not units or not dense:
            return []
        width = self._most(dense, lambda n: Span(0, n, False, dense, 1, range(1)))
        most = self._most(units, lambda n: Span(0, width, False, dense, 1, range(n)))
        runs = _evenly(units, most)
        starts = [(dense - width) * i // max(len(runs) - 1, 1) for i in range(len(runs))]
        return [
            Span(start, width, False, dense, len(runs), run)
            for start, run in zip(starts, runs, strict=True)
        ]

    def _most(self, limit: int, span_of: Callable[[int], Span]) -> int:
        """The largest number, up to `limit`, whose span fits. Sizes may grow in any way with it."""

        def size(number: int) -> int:
            return self._learner.rule(span_of(number)).codec.cut_size

        if (least := size(1)) > self.slice_room:
            raise NoRoomError(
                f"with the learner {self._learner.name}, {len(self.classes) or 'no'} classes "
                f"need a max_datagram of {least + RESERVED_BYTES} or more"
            )
        fitting = 1
        while 2 * fitting <= limit and size(2 * fitting) <= self.slice_room:
            fitting *= 2
        further = range(fitting + 1, min(2 * fitting, limit + 1))
        return fitting + bisect_right(further, self.slice_room, key=size)


def _evenly(total: int, most: int) -> list[range]:
    count = -(-total // most)
    return [range(*edges) for edges in pairwise(total * i // count for i in range(count + 1))]
