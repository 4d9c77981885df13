"""Where the rows are in one JSON document."""

from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import fmean
from typing import Any

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.readers import header
from gossip_learning.readers.table import Table, positions

_NAME_KEYS = ("columns", "fields", "feature_names", "header", "headers")
# What describes the rows, and is neither they nor a column of theirs.
_DESCRIPTIONS = {*_NAME_KEYS, "schema", "meta", "metadata", "links", "index", "target_names"}
MAX_DEPTH = 3
SAMPLE = 50


def rows_in(document: Any, table: Table) -> Iterable[Any] | None:
    """None if the document is itself the only row."""
    if not isinstance(document, dict):
        return document if _is_rows(document) or document == [] else None
    if not document or _is_record(document, table):
        return None
    found, values = _lists_of_rows(document, MAX_DEPTH), list(document.values())
    if not found and all(isinstance(value, dict) for value in values):
        return _keyed_twice(document, table)
    lengths = {len(value) if isinstance(value, list) else None for value in values}
    is_wrapper = found and (len(found) == len(values) or not _DESCRIPTIONS.isdisjoint(document))
    if None not in lengths and not is_wrapper:
        if len(lengths) == 1:
            table.notes.append("each key holds a column")
            return (dict(zip(document, row, strict=True)) for row in zip(*values, strict=True))
        if not found:
            raise InputError("it is a JSON object whose lists differ in length, so are no columns")
    if len(found) > 1:
        names = listing(map(quoted, found))
        raise InputError(f"it is a JSON object with several lists of rows, {names}; keep one")
    for path, (rows, beside) in found.items():
        table.notes.append(f"the rows are those under {quoted(path)}")
        return _completed(rows, beside, table) if isinstance(rows[0], list) else rows
    return None


def named(names: list[Any], rows: Iterable[Any]) -> Iterator[dict[str, Any]]:
    keys = header.column_names(list(map(str, names)), "the header")
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(keys):
            raise InputError(f"row {number} is not a list of {len(keys)} values")
        yield dict(zip(keys, row, strict=True))


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _is_record(document: dict[str, Any], table: Table) -> bool:
    features = document.get("features")
    if isinstance(features, dict | list) and not _is_rows(features):
        return not isinstance(document.get("label"), dict | list)
    return any(
        name in table.expected.nested and not _is_rows(value)
        if isinstance(value, dict | list)
        else name in table.expected.names
        for name, value in document.items()
    )


def _lists_of_rows(document: dict[str, Any], depth: int) -> dict[str, tuple[Any, dict[str, Any]]]:
    """By their paths, each with the object that it is in."""
    found = {}
    for name, value in document.items():
        if name.isdecimal() or name in _DESCRIPTIONS:
            continue
        if _is_rows(value):
            found[name] = value, document
        elif isinstance(value, dict) and depth > 1:
            inner = _lists_of_rows(value, depth - 1)
            found |= {f"{name}.{path}": rows for path, rows in inner.items()}
    return found


def _completed(rows: list[Any], beside: dict[str, Any], table: Table) -> Iterable[Any]:
    """Lists may have their names beside them, and further columns such as a target."""
    lists = {key: value for key, value in beside.items() if isinstance(value, list)}
    names = next((lists[key] for key in _NAME_KEYS if key in lists), [])
    names = [name.get("name", name.get("id")) if isinstance(name, dict) else name for name in names]
    further = {
        key: cells
        for key, cells in lists.items()
        if len(cells) == len(rows) and cells is not rows and key not in _DESCRIPTIONS
    }
    if not (names or further) or not rows[0]:
        return rows
    if further:
        table.notes.append(f"further columns are under {listing(map(quoted, further))}")
    objects = enumerate(named(names or positions(len(rows[0])), rows))
    return (row | {key: cells[n] for key, cells in further.items()} for n, row in objects)


def _keyed_twice(document: dict[str, dict[str, Any]], table: Table) -> Iterable[dict[str, Any]]:
    """By column and then by row, as pandas writes by default; or the other way round."""
    inner = dict.fromkeys(key for value in document.values() for key in value)
    grid = [
        [value.get(key) for key in islice(inner, SAMPLE)]
        for value in islice(document.values(), SAMPLE)
    ]

    def likeness_to_names(keys: dict[str, Any], columns: Iterable[Any]) -> tuple[float, ...]:
        types = [len({type(cell) for cell in column if cell is not None}) for column in columns]
        is_worded = not all(map(str.isdecimal, keys))
        mixed = fmean([count > 1 for count in types] or [0])
        return sum(map(table.expected.has, keys)), mixed < 0.5, is_worded, -len(keys)

    if likeness_to_names(inner, zip(*grid, strict=True)) > likeness_to_names(document, grid):
        table.notes.append("each key holds a row")
        return document.values()
    table.notes.append("each key holds a column")
    return ({name: column.get(key) for name, column in document.items()} for key in inner)
