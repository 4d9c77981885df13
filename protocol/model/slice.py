"""A model travels in slices. Each fits a datagram, has its own age, and is merged alone.

A narrow model is a single slice.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from gossip_learning.protocol.per_peer import Batch, Floats, Indices, Integers

# Ages stop here rather than grow into values that other peers would refuse.
MAX_AGE = (1 << 40) - 1
# Bounds the sum of squared weights, well within float32.
MAX_SQUARED_NORM = 1e36

_NO_INDICES = np.empty(0, np.intp)
_NO_VALUES = np.empty(0)


@dataclass(slots=True)
class Slice(Batch):
    """The paper's model, or a part of it, with a row for each peer. The optimiser adds fields."""

    age: Integers
    weights: Floats

    def a_cycle_later(self) -> Self:
        """What a slower peer's message counts as, when it is taken once more."""
        return self


def next_age(age: Integers) -> Integers:
    return np.minimum(age + 1, MAX_AGE)


class Rows(NamedTuple):
    """Encoded features: a dense matrix, and the row, column and value of each sparse entry."""

    dense: Floats
    owners: Indices = _NO_INDICES
    columns: Indices = _NO_INDICES
    values: Floats = _NO_VALUES
    # Whether it is known that no dense value is missing.
    complete: bool = False

    def part(self, start: int, end: int) -> "Rows":
        inside = (start <= self.owners) & (self.owners < end)
        sparse = self.owners[inside] - start, self.columns[inside], self.values[inside]
        return Rows(self.dense[start:end], *sparse, self.complete)


@dataclass(frozen=True, slots=True)
class Example:
    """One encoded record."""

    row: Rows
    # The position of its class in the task, or the number to predict.
    label: float
    # Whether it is a randomised copy; see `task.privacy`.
    noisy: bool = False
    # If any feature is missing or unlisted, a byte for each feature; see `task.fit`.
    gaps: bytes = b""

    def content(self) -> bytes:
        """The same for equal records, whatever their spelling and the order of their names."""
        row = self.row
        values = np.concatenate([row.dense[0], [self.label], row.columns, row.values]) + 0.0
        return bytes(np.nan_to_num(values, nan=np.inf).astype("<f8"))


@dataclass(frozen=True, eq=False)
class Span:
    """A run of columns, which are all dense or all sparse."""

    start: int
    width: int
    sparse: bool
    # How many columns of this kind the model has.
    total_width: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)


def evenly(total: int, most: int) -> list[range]:
    """The fewest runs of nearly equal length, none above `most`, that make up `total`."""
    count = -(-total // most)
    return [range(*edges) for edges in pairwise(total * i // count for i in range(count + 1))]
