"""Arrays with a row for each peer, which is what every rule of learning works on.

State has a row for each peer of a process. A rule is given the `rows` that it is to work on, and
its other arguments have a row for each of those. It never computes one row from another.

The testbed gives thousands of rows at once. A daemon's state has `ONE`, and as that is a number and
no list, numpy drops the first axis, which makes it far quicker. So rules count axes from the end.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Selection: TypeAlias = Indices | slice
Columns = TypeVarTuple("Columns")

ONE: Indices = np.arange(1)[0]


class Batch:
    """A base for dataclasses of such arrays. Indexing one indexes each of its arrays."""

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]

    def fields(self) -> list[Any]:
        return [getattr(self, name) for name in self.__match_args__]

    def item(self) -> Self:
        """The only row, in Python's own numbers, which are the quickest by far."""
        return type(self)(*[each.item() for each in self.fields()])

    def __getitem__(self, rows: Selection | int) -> Self:
        return type(self)(*[_taken(getattr(self, name), rows) for name in self.__match_args__])

    def __setitem__(self, rows: Selection, other: Self) -> None:
        for name in self.__match_args__:
            if isinstance(column := getattr(self, name), np.ndarray):
                column[rows] = getattr(other, name)


AnyBatch = TypeVar("AnyBatch", bound=Batch)


def stacked(rows: Sequence[AnyBatch], join: Callable[[Any], Any] = np.array) -> AnyBatch:
    """Single peers' rows as one batch. With `np.concatenate`, each is a batch already."""
    return type(rows[0])(*map(join, zip(*map(Batch.fields, rows), strict=True)))


def repeated(row: AnyBatch, times: int) -> AnyBatch:
    return stacked([row])[np.zeros(times, np.intp)]


def only(chosen: Flags, *columns: *Columns) -> tuple[*Columns] | None:
    """The chosen rows of each array or batch, or None if no peer is chosen.

    This is a rule's `if`. Where all are chosen, nothing is copied.
    """
    if not chosen.ndim:
        return columns if chosen else None
    if not len(rows := chosen.nonzero()[0]):
        return None
    return columns if len(rows) == len(chosen) else tuple(_taken(each, rows) for each in columns)


def lesser(a: Any, b: Any) -> Floats:
    """`np.minimum` of fractions, but three times as quick on a daemon's single numbers."""
    many = type(a) is np.ndarray or type(b) is np.ndarray
    found: Any = np.minimum(a, b) if many else np.float64(b if b < a or b != b else a)
    return found  # type: ignore[no-any-return]


def greater(a: Any, b: Any) -> Floats:
    """Likewise `np.maximum`."""
    many = type(a) is np.ndarray or type(b) is np.ndarray
    found: Any = np.maximum(a, b) if many else np.float64(b if b > a or b != b else a)
    return found  # type: ignore[no-any-return]


def _taken(column: Any, rows: Selection | int) -> Any:
    if type(column) is not np.ndarray:
        return column[rows] if isinstance(column, Batch) else column
    # On several axes, `take` is the faster by far. It also copies a single row.
    if column.ndim > 1 and not isinstance(rows, (int, slice)):
        return column.take(rows, 0)
    return column[rows]


def turns(rows: Indices) -> Sequence[Selection]:
    """Splits positions in `rows` so that no part names a peer twice, keeping each peer's order."""
    if len(rows) < 2:
        return [slice(None)] * len(rows)
    ordered, order = np.divmod(np.sort(rows * len(rows) + np.arange(len(rows))), len(rows))
    parts: list[Selection] = []
    while len(repeats := (ordered[1:] == ordered[:-1]).nonzero()[0] + 1):
        parts.append(np.delete(order, repeats))
        ordered, order = ordered[repeats], order[repeats]
    return [*parts, order] if parts else [slice(None)]
