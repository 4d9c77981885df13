"""What lets a rule be written once, for one peer and for many.

A daemon calls a rule with plain Python numbers and its own arrays. The testbed calls the same rule
with one more leading axis on everything, which has a row for each peer. So a rule counts axes from
the end, uses these functions in place of `min`, `if` and `not`, and never mixes two rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, TypeVarTuple

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
# A number or a truth value of one peer, or an array with one for each peer.
PerPeer: TypeAlias = Any
# One peer's row, or several.
Selection: TypeAlias = int | Indices | slice

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class State:
    """A base for what a peer remembers. The testbed holds each attribute as a column of all peers.

    So a method must assign each attribute that it changes, because reading one may give a copy.
    """


class Value:
    """A dataclass of numbers, arrays and further values. Indexing it selects peers."""

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]

    def fields(self) -> list[Any]:
        return [getattr(self, name) for name in self.__match_args__]

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(*[take(getattr(self, name), rows) for name in self.__match_args__])

    def __setitem__(self, rows: Selection, other: Self) -> None:
        for name in self.__match_args__:
            if (field := getattr(self, name)) is not None:
                field[rows] = getattr(other, name)


def take(value: Any, rows: Selection) -> Any:
    """Those peers' rows. What all peers share is returned as it is."""
    if type(value) is not ndarray:
        return value[rows] if isinstance(value, (Value, State)) else value  # type: ignore[index]
    if type(rows) is ndarray:
        return value.take(rows, 0)
    return value.item(rows) if value.ndim == 1 and type(rows) is int else value[rows]


def stacked(values: Sequence[T], join: Any = np.array) -> T:
    """Several peers' values as one. With `np.concatenate`, each has rows already."""
    first: Any = values[0]
    if isinstance(first, Value):
        columns = zip(*map(Value.fields, values), strict=True)  # type: ignore[arg-type]
        first = type(first)(*[stacked(column, join) for column in columns])
    elif first is not None:
        first = join(values)
    return first  # type: ignore[no-any-return]


def unstacked(value: Any) -> Iterable[Any]:
    """The reverse of `stacked`: each peer's value."""
    if isinstance(value, Value):
        return map(type(value), *map(unstacked, value.fields()))
    return value.tolist() if value.ndim == 1 else value  # type: ignore[no-any-return]


def repeated(value: T, times: int) -> T:
    """One peer's value, copied for `times` peers."""
    return stacked([value], lambda one: np.repeat(one, times, axis=0))


def among(chosen: PerPeer, *values: *Ts) -> tuple[*Ts]:
    """The values of the chosen peers only. `any_of(chosen)` must hold."""
    if type(chosen) is not ndarray or len(rows := chosen.nonzero()[0]) == len(chosen):
        return values
    return tuple(take(value, rows) for value in values)


def replaced(chosen: PerPeer, value: T, other: T) -> T:
    """`other` for the chosen peers. `any_of(chosen)` must hold, and `value` may be changed."""
    if type(chosen) is not ndarray:
        return other
    rows = np.flatnonzero(chosen)
    value[rows] = other[rows]  # type: ignore[index]
    return value


def any_of(flags: PerPeer) -> Any:
    return np.count_nonzero(flags) if type(flags) is ndarray else flags


def is_not(flag: PerPeer) -> PerPeer:
    return flag ^ True


def where(flag: PerPeer, yes: PerPeer, no: PerPeer) -> PerPeer:
    return np.where(flag, yes, no) if type(flag) is ndarray else yes if flag else no


def minimum(a: PerPeer, b: PerPeer) -> PerPeer:
    return np.minimum(a, b) if type(a) is ndarray or type(b) is ndarray else a if a <= b else b


def maximum(a: PerPeer, b: PerPeer) -> PerPeer:
    return np.maximum(a, b) if type(a) is ndarray or type(b) is ndarray else a if a >= b else b


def plain(result: Any) -> PerPeer:
    """Turns one peer's numpy scalar into a Python number, which is faster. Arrays are kept."""
    return result if result.ndim else result.item()


def separate(numbers: Floats) -> Any:
    """Splits each peer's short list of numbers, so that they can be unpacked into names."""
    return numbers.tolist() if numbers.ndim == 1 else numbers.T.astype(float)


def with_row(table: Floats, row: PerPeer, numbers: Sequence[PerPeer]) -> Floats:
    """The table, changed to have these numbers in that row."""
    if table.ndim == 2:
        table[row] = numbers
    else:
        table[np.arange(len(table)), row] = np.transpose(numbers)
    return table


def count(flags: Flags) -> PerPeer:
    """How many of a list of flags are set."""
    return int(np.count_nonzero(flags)) if flags.ndim == 1 else np.einsum("pc->p", flags, dtype=int)


def differ(a: Integers, b: Integers) -> PerPeer:
    """Whether two lists of numbers differ. They must have the same dtype."""
    return a.tobytes() != b.tobytes() if a.ndim == 1 else (a != b).any(axis=-1)


def along(number: PerPeer, like: Floats) -> Any:
    """Each peer's number, in a shape and dtype that can multiply that peer's row of `like`."""
    if type(number) is not ndarray:
        return number
    return number.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def inner(a: Floats, b: Floats, axes: int) -> PerPeer:
    """The sum of a * b over the last `axes`, which are all that one peer's arrays have."""
    if a.ndim == axes:
        return float(a.ravel().dot(b.ravel()))
    return np.einsum(f"{'pabc'[: a.ndim]},{'pabc'[: a.ndim]}->p", a, b)
