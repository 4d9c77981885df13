"""JSON Lines, which are never held whole, and one JSON document."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.readers import header
from gossip_learning.readers.cells import is_marker
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.formats.json_shapes import named, rows_in
from gossip_learning.readers.table import Table, positions

Items = Iterable[tuple[int, Any]]

# So many lists or objects may take the memory that the limit allows for one row.
MAX_NESTED = 4
_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*([\[{"\d-]|null|true|false|\]|$))')
_LIST_OF_ROWS = re.compile(r"\s*\[\s*[\[{]")
_BETWEEN = re.compile(r"(?:[\s,]+|(?:#|//|```).*)*")


def recognises(text: Text) -> bool:
    head = list(islice(filter(_is_content, text.head().split("\n")), 5))
    return bool(head and _START.match(head[0])) or any(line.startswith('{"') for line in head)


def read(table: Table, text: Text) -> None:
    table.format, table.has_header = "JSON Lines", False
    start = next(filter(_is_content, text.head().split("\n")))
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
        rows = rows_in(first[0][1], table) if len(first) == 1 else None
        items = chain(first, items)
    if rows is not None:
        table.format, table.place, items = "JSON", "row", enumerate(rows, 1)
    table.add_objects(_objects(items, table))
    if "label" in table.columns:
        table.label = "label"
        table.columns["label"] = table.columns.pop("label")


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//", "```"))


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
        rows = enumerate(named(top[0][1], (item for _, item in islice(rows, 1, None))), 1)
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
        item = item["features"]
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
