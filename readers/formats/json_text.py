"""JSON Lines, which are never held whole, and where the rows are in one JSON document."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import fmean
from typing import Any

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.readers import header
from gossip_learning.readers.cells import is_marker
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.table import Table, positions

Items = Iterable[tuple[int, Any]]

# So many lists or objects may take the memory that the limit allows for one row.
MAX_NESTED = 4
_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*([\[{"\d-]|null|true|false|\]|$))')
_LIST_OF_ROWS = re.compile(r"\s*\[\s*[\[{]")
_BETWEEN = re.compile(r"(?:[\s,]+|(?:#|//|```).*)*")
_NAME_KEYS = ("columns", "fields", "feature_names", "header", "headers")
# What describes the rows, and is neither they nor a column of theirs.
_DESCRIPTIONS = {*_NAME_KEYS, "schema", "meta", "metadata", "links", "index", "target_names"}
MAX_DEPTH = 3
SAMPLE = 50


def recognises(text: Text) -> bool:
    head = _first_lines(text)
    return bool(head and _START.match(head[0])) or any(line.startswith('{"') for line in head)


def read(table: Table, text: Text) -> None:
    table.format, table.has_header = "JSON Lines", False
    start = _first_lines(text)[0]
    rows: Iterable[Any] | None = None
    pieces: Iterable[tuple[int, str]] = enumerate(text.lines(), 1)
    if _START.match(start) and not _is_whole(start):
        whole = text.whole()
        table.limit.check_shape((whole.count("[") + whole.count("{")) // MAX_NESTED)
        pieces = [(1, whole)]
        rows = _elements(whole) if _LIST_OF_ROWS.match(whole) else None
    items: Items = _values(pieces)
    if rows is None:
        first = list(islice(items, 2))
        rows = _rows_in(first[0][1], table) if len(first) == 1 else None
        items = chain(first, items)
    if rows is not None:
        table.format, table.place, items = "JSON", "row", enumerate(rows, 1)
    table.add_objects(_objects(items, table))
    if "label" in table.columns:
        table.label = "label"
        table.columns["label"] = table.columns.pop("label")


def _first_lines(text: Text) -> list[str]:
    lines = filter(str.strip, text.head().split("\n"))
    return [line for line in lines if not line.lstrip().startswith(("#", "//", "```"))][:5]


def _values(pieces: Iterable[tuple[int, str]]) -> Iterator[tuple[int, Any]]:
    """With the line on which each starts."""
    for first_line, piece in pieces:
        line, counted, end = first_line, 0, 0
        while (start := _skip(piece, end)) < len(piece):
            line, counted = line + piece.count("\n", counted, start), start
            value, end = _decode(piece, start, first_line)
            yield line, value


def _elements(text: str) -> Iterator[Any]:
    """Of a list, one at a time: all at once they would take many times the file's size."""
    end = text.index("[") + 1
    while not text.startswith("]", start := _skip(text, end)):
        value, end = _decode(text, start, 1)
        yield value
    if _skip(text, start + 1) < len(text):
        raise InputError("more follows its JSON list of rows")


def _decode(text: str, start: int, first_line: int) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        start, problem = error.pos, f" is not valid JSON: {error.msg}"
    except InputError as error:
        problem = f": {error}"
    except (RecursionError, ValueError):
        problem = " is nested too deeply or has an endless number"
    line = first_line + text.count("\n", 0, start)
    raise InputError(f"line {line}{problem}")


def _skip(text: str, position: int) -> int:
    return between.end() if (between := _BETWEEN.match(text, position)) else position


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except (RecursionError, ValueError):
        return False
    return True


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise InputError(f"the key {quoted(name)} comes twice")
    return table


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _objects(items: Items, table: Table) -> Iterator[tuple[int, dict[str, Any]]]:
    top = list(islice(items := iter(items), 200))
    rows: Items = chain(top, items)
    if _starts_with_header([item for _, item in top], table):
        rows = enumerate(_named(top[0][1], (item for _, item in islice(rows, 1, None))), 1)
        table.place = "row"
    width = None
    for number, item in rows:
        row = _flat(item, f"{table.place} {number}", table)
        width = width or len(row)
        if not table.has_header and len(row) != width:
            raise InputError(f"{table.place} {number} has {len(row)} values, not {width}")
        yield number, row


def _starts_with_header(top: list[Any], table: Table) -> bool:
    if not top or not all(row and isinstance(row, list) for row in top):
        return False
    if table.hints.header is not None:
        return table.hints.header
    first, *body = (["" if cell is None else str(cell) for cell in row] for row in top)
    if not all(isinstance(cell, str) for cell in top[0]):
        return not table.expected.widths and len(first) > 3 and header.counts_columns(first, body)
    has_numbers = any(type(cell) in (int, float) for row in top[1:] for cell in row)
    if has_numbers and not any(map(is_marker, first)):
        return True
    return bool(header.is_header(first, body, table.expected))


def _flat(item: Any, place: str, table: Table) -> dict[str, Any]:
    """A record's features beside its label."""
    rest: dict[str, Any] = {}
    if isinstance(item, dict) and isinstance(item.get("features"), dict | list):
        rest = {name: value for name, value in item.items() if name != "features"}
        item, table.may_have_totals = item["features"], False
        if isinstance(item, dict) and rest.keys() & item.keys():
            name = quoted(min(rest.keys() & item.keys()))
            raise InputError(f"{place}: {name} is both inside and outside the features")
    if isinstance(item, list):
        table.limit.check_shape(1, len(item))
        return dict(zip(positions(len(item)), item, strict=True)) | rest
    if not isinstance(item, dict):
        raise InputError(f"{place} is neither an object nor a list")
    table.has_header = True
    return item | rest


def _rows_in(document: Any, table: Table) -> Iterable[Any] | None:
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


def _named(names: list[Any], rows: Iterable[Any]) -> Iterator[dict[str, Any]]:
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
    objects = enumerate(_named(names or positions(len(rows[0])), rows))
    return (row | {key: cells[n] for key, cells in further.items()} for n, row in objects)


def _keyed_twice(document: dict[str, dict[str, Any]], table: Table) -> Iterable[dict[str, Any]]:
    """By column and then by row, as pandas writes by default; or the other way round."""
    inner = dict.fromkeys(key for value in document.values() for key in value)
    some = list(islice(inner, SAMPLE))
    grid = [[*map(value.get, some)] for value in islice(document.values(), SAMPLE)]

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
