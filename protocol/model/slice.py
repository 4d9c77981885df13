"""A model is a list of slices: one for each span of columns, and each group of hidden units.

Each slice fits a datagram, has its own age, and is merged and updated alone. A narrow linear model
is a single slice.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.per_peer import Floats, Indices, PerPeer, Value, minimum

# Ages stop here rather than grow into values that other peers would refuse.
MAX_AGE = (1 << 40) - 1
# Bounds the sum of squared weights, well within float32.
MAX_SQUARED_NORM = 1e36
# Among sparse columns the bias is one of this value, about as strong as one word of a text.
SPARSE_BIAS = 0.1

_NO_INDICES = np.empty(0, np.intp)
_NO_VALUES = np.empty(0)


@dataclass(slots=True)
class Slice(Value):
    """The paper's model, or a part of it. A learner may add fields of its own."""

    age: PerPeer
    weights: Floats

    @property
    def next_age(self) -> PerPeer:
        return minimum(self.age + 1, MAX_AGE)


class Rows(NamedTuple):
    """Encoded features: a dense matrix, and the row, column and value of each sparse entry."""

    dense: Floats
    owners: Indices = _NO_INDICES
    columns: Indices = _NO_INDICES
    values: Floats = _NO_VALUES
    # Whether it is known that no dense value is missing.
    complete: bool = False


@dataclass(frozen=True, slots=True)
class Example:
    """One encoded record."""

    row: Rows
    # The position of its class in the task, or the number to predict.
    label: float
    # Whether it is a randomised copy; see `task.privacy`.
    noisy: bool = False


@dataclass(frozen=True, eq=False)
class Span:
    """The columns of one slice, which are all dense or all sparse."""

    start: int
    width: int
    sparse: bool
    # How many columns and slices of this kind the model has, this one included.
    total_width: int
    siblings: int
    # The hidden units that read these columns. A linear slice has none.
    units: range = range(0)
    # The task's features in sparse columns. `auto` gets each at a length of one.
    sparse_features: int = 1

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)

    @cached_property
    def squared_length(self) -> int:
        """The squared length of a typical standardised record, over all slices of this kind."""
        return self.sparse_features if self.sparse else self.total_width + 1

    @cached_property
    def bias_input(self) -> float:
        """The constant value that a slice's share of the bias multiplies."""
        return (SPARSE_BIAS if self.sparse else 1.0) / math.sqrt(self.siblings)

    @cached_property
    def is_first(self) -> bool:
        return self.start == 0 and not self.units

    @cached_property
    def own_columns(self) -> int:
        """How many columns this slice keeps a scaling for. Only a dense linear slice has any."""
        return 0 if self.sparse or self.units else self.width
