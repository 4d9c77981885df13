"""The values that models are made of.

A model is a list of slices, one for each span of columns. Each slice has its own age and is merged
and updated alone; a narrow model is a single slice. Arrays are never changed once they are in a
slice, so slices can be shared between caches and peers without copying.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]

# Ages stop here rather than grow into values that other peers would refuse.
MAX_AGE = (1 << 40) - 1
# Bounds the sum of squared weights, well within float32.
MAX_SQUARED_NORM = 1e36

_NO_INDICES = np.empty(0, np.intp)
_NO_VALUES = np.empty(0)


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


@dataclass(frozen=True, slots=True, eq=False)
class Span:
    """The columns of one slice, which are all dense or all sparse."""

    start: int
    width: int
    sparse: bool
    # The model's columns and slices of this kind, this one included.
    total_width: int
    siblings: int


@dataclass(slots=True)
class Block:
    """A few records, cut down to one span."""

    span: Span
    # Which of the span's columns `values` holds: all of them if dense, the used ones if sparse.
    columns: Indices | slice
    values: Floats
    # One column for each output: +1 or -1 for a class, or the number to predict.
    targets: Floats
    complete: bool
    noisy: bool


@dataclass(slots=True)
class Scaling:
    """Where each column's values lie. A negative scale marks a column with no value seen yet."""

    center: Floats
    scale: Floats


@dataclass(slots=True)
class Slice:
    age: int
    weights: Floats
    scaling: Scaling | None = None


def constant(value: float, dtype: DTypeLike = np.float32) -> Floats:
    """Arithmetic on a short array takes half as long with this as with a Python number."""
    return np.array(value, dtype)


def is_sound(weights: Floats) -> bool:
    """False for NaN, infinity, and weights so large that the next step could overflow."""
    return bool(np.vdot(weights, weights) < MAX_SQUARED_NORM)
