"""Objects inside cells, as JSON and Parquet have them, spread over columns of their own."""

from collections.abc import Callable, Iterator
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.spellings import is_missing
from gossip_learning.readers.column import Column
from gossip_learning.readers.table import Table


def flatten(table: Table, is_wanted: Callable[[str, Column], bool]) -> None:
    """A column of objects that `is_wanted` becomes `column.key` for each of their keys."""
    waiting, columns = list(table.columns.items())[::-1], {}
    while waiting:
        name, column = waiting.pop()
        if name in columns:
            raise InputError(f"{table.source}: two columns are named {quoted(name)}")
        if is_wanted(name, column) and column.sample and isinstance(column.sample[0], dict):
            inner = Table(table.source, limit=table.limit)
            inner.add_objects(_objects(table, name, column))
            waiting += list(inner.columns.items())[::-1]
        else:
            columns[name] = column
    table.columns = columns


def _objects(table: Table, name: str, column: Column) -> Iterator[tuple[int, dict[str, Any]]]:
    for row, cell in enumerate(column):
        if not isinstance(cell, dict) and not is_missing(cell):
            raise table.error(row, f"column {quoted(name)} holds objects, but not here")
        entries = cell.items() if isinstance(cell, dict) else ()
        yield row, {f"{name}.{key}": value for key, value in entries}
