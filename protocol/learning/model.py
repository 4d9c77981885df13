"""The values that models are made of. Each has a leading axis of peers, with one row for a daemon.

A model is a list of slices, one for each span of columns and each group of hidden units. Each slice
has its own age and is merged and updated alone; a narrow linear model is a single slice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Selection: TypeAlias = Indices | slice

# Ages stop here rather than grow into values that other peers would refuse.
MAX_AGE = (1 << 40) - 1
# Bounds the sum of squared weights, well within float32.
MAX_SQUARED_NORM = 1e36
# Among sparse columns the bias is one of this value, about as strong as one word of a text.
SPARSE_BIAS = 0.1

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
    # The hidden units that read these columns. A linear slice has none.
    units: range = range(0)
    # The task's features in sparse columns. `auto` gets each at a length of one.
    sparse_features: int = 1

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def squared_length(self) -> int:
        """Of the usual standardised record, over all the slices of this kind."""
        return self.sparse_features if self.sparse else self.total_width + 1

    @property
    def bias_input(self) -> float:
        """The constant value that a slice's share of the bias multiplies."""
        return (SPARSE_BIAS if self.sparse else 1.0) / math.sqrt(self.siblings)

    @property
    def is_first(self) -> bool:
        return self.start == 0 and not self.units

    @property
    def own_columns(self) -> int:
        """How many have their scaling kept by this slice: those of a dense linear one."""
        return 0 if self.sparse or self.units else self.width


@dataclass(slots=True)
class Scaling:
    """Where each column's values lie. A negative scale marks a column with no value seen yet."""

    center: Floats
    scale: Floats


@dataclass(slots=True)
class Slice:
    """The same slice of several models, a row each."""

    age: Integers
    weights: Floats
    scaling: Scaling | None = None
    # A mass, a maturity and a stake; see `standing`.
    standing: Floats | None = None

    @staticmethod
    def stack(parts: Sequence["Slice"]) -> "Slice":
        arrays = zip(*map(Slice._arrays, parts), strict=True)
        return parts[0]._like(*map(np.concatenate, arrays))

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, rows: Selection) -> "Slice":
        return self._like(*[selected(array, rows) for array in self._arrays()])

    def __setitem__(self, rows: Selection, models: "Slice") -> None:
        for array, values in zip(self._arrays(), models._arrays(), strict=True):
            array[rows] = values

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def repeated(self, times: int) -> "Slice":
        return self._like(*[array.repeat(times, axis=0) for array in self._arrays()])

    def _arrays(self) -> tuple[NDArray[Any], ...]:
        scaling = (self.scaling.center, self.scaling.scale) if self.scaling else ()
        return self.age, self.weights, *scaling, *(() if self.standing is None else [self.standing])

    def _like(self, age: Integers, weights: Floats, *rest: Floats) -> "Slice":
        scaling = self.scaling and Scaling(rest[0], rest[1])
        return Slice(age, weights, scaling, None if self.standing is None else rest[-1])


def selected(array: NDArray[Any], rows: Selection) -> NDArray[Any]:
    """`array[rows]`, in half the time. As there, a `slice` gives a view and indices a copy."""
    return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)


def per_peer(numbers: NDArray[Any], like: Floats) -> Floats:
    """A number for each peer, in the shape and type that multiply that peer's row of `like`."""
    return numbers.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def is_sound(weights: Floats) -> Flags:
    """False for a row with NaN, infinity, or weights so large that a step could overflow."""
    rows = weights.reshape(len(weights), -1)
    sound: Flags = np.einsum("pw,pw->p", rows, rows) < MAX_SQUARED_NORM
    return sound
