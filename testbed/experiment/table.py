"""Holds a `State` for many peers, so that its own methods work on any of them at once.

Each attribute becomes a column. Indexing the table gives an object of the state's class whose
attributes read and write those rows of the columns. One row, given as an int, reads as one peer.
"""

import functools
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from gossip_learning.protocol.per_peer import Indices, Selection, State, Value, repeated, take

S = TypeVar("S", bound=State)


class Table(Generic[S]):
    def __init__(self, one: S, size: int, **given: Any) -> None:
        """Every peer starts as `one`. An attribute that is `given` is that, indexed by the rows."""
        self.columns: dict[str, Any] = {}
        readers = []
        read: Any
        for name, value in vars(one).items():
            if name in given:
                value, read = given[name], _index
            elif isinstance(value, State):
                value, read = Table(value, size), _index
            elif isinstance(value, list):
                value, read = [Table(each, size) for each in value], _EachIndexed
            elif isinstance(value, Value | np.ndarray | int | float):
                value, read = repeated(value, size), take
            else:  # all peers share it
                read = _whole
            self.columns[name] = value
            readers.append((name, read))
        kind: Any = type(one)
        self._view = _view_class(kind, tuple(readers))

    def __getitem__(self, rows: int | Indices) -> S:
        view: S = self._view(self.columns, rows)
        return view


class _EachIndexed:
    def __init__(self, tables: list[Table[Any]], rows: int | Indices) -> None:
        self._tables, self._rows = tables, rows

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, index: int) -> Any:
        return self._tables[index][self._rows]


def _index(column: Any, rows: int | Indices) -> Any:
    return column[rows]


def _whole(column: Any, rows: int | Indices) -> Any:
    return column


@functools.cache
def _view_class(kind: type, readers: tuple[tuple[str, Any], ...]) -> type:
    def start(view: Any, columns: dict[str, Any], rows: int | Indices) -> None:
        view._columns, view._rows = columns, rows

    def narrow(view: Any, rows: Indices) -> Any:
        return type(view)(view._columns, view._rows[rows])

    def attribute(name: str, read: Any) -> property:
        def write(view: Any, value: Any) -> None:
            view._columns[name][view._rows] = value

        return property(lambda view: read(view._columns[name], view._rows), write)

    members = {name: attribute(name, read) for name, read in readers}
    return type(kind.__name__, (kind,), members | {"__init__": start, "__getitem__": narrow})


def turns(peers: Indices) -> Sequence[Selection]:
    """Split positions in `peers` so that no part names a peer twice, keeping each peer's order."""
    if len(peers) < 2:
        return [slice(None)] * len(peers)
    ordered, order = np.divmod(np.sort(peers * len(peers) + np.arange(len(peers))), len(peers))
    parts: list[Selection] = []
    while len(repeats := (ordered[1:] == ordered[:-1]).nonzero()[0] + 1):
        is_first = np.full(len(order), True)
        is_first[repeats] = False
        parts.append(order[is_first])
        ordered, order = ordered[repeats], order[repeats]
    return [*parts, order] if parts else [slice(None)]
