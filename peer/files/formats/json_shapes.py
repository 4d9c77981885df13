"""JSON Lines, and one JSON document in any of the shapes that hold a table."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from gossip_learning.peer.files import header
from gossip_learning.peer.files.decoding import Text
from gossip_learning.peer.files.limits import Limit
from gossip_learning.peer.files.table import ROW_NAMES, Table, positions
from gossip_learning.protocol.errors import InputError, listing, quoted

Items = Iterable[tuple[int, Any]]

# So many lists or objects may take the memory that the limit allows for one row.
MAX_NESTED = 4
_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*([\[{"\d-]|null|true|false|\]|$))')
_BETWEEN = re.compile(r"(?:[\s,]+|(?:#|//|```).*)*")


def recognises(text: Text) -> bool:
    head = list(islice(filter(_is_content, text.head().split("\n")), 5))
    return bool(head and _START.match(head[0])) or any(line.startswith('{"') for line in head)


def read(table: Table, text: Text) -> None:
    table.format, table.has_header = "JSON Lines", False
    items = _values(text, table.limit)
    first = list(islice(items, 2))
    if len(first) == 1 and (rows := _rows_in(first[0][1], table)) is not None:
        table.format, table.place = "JSON", "row"
        first, items = [], enumerate(rows, 1)
    table.add_objects(_objects(chain(first, items), table))
    if "label" in table.columns:
        table.label = "label"
        table.columns["label"] = table.columns.pop("label")


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//", "```"))


def _values(text: Text, limit: Limit) -> Iterator[tuple[int, Any]]:
    """With the line on which each starts. A file of one value a line is never held whole."""
    first = next(filter(_is_content, text.head().split("\n")))
    pieces: Iterable[tuple[int, str]] = enumerate(text.lines(), 1)
    if _START.match(first) and not _is_whole(first):
        whole = text.whole()
        limit.check_shape((whole.count("[") + whole.count("{")) // MAX_NESTED)
        pieces = [(1, whole)]
    for line, piece in pieces:
        counted = end = 0
        while (start := _skip(piece, end)) < len(piece):
            line, counted = line + piece.count("\n", counted, start), start
            try:
                value, end = _DECODER.raw_decode(piece, start)
            except json.JSONDecodeError as error:
                line += piece.count("\n", start, error.pos)
                raise InputError(f"line {line} is not valid JSON: {error.msg}") from None
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
            except (RecursionError, ValueError):
                problem = "is nested too deeply or has an endless number"
                raise InputError(f"line {line} {problem}") from None
            yield line, value


def _skip(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except (RecursionError, ValueError):
        return False
    return True


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        seen = dict.fromkeys(table, True)
        name = next(name for name, _ in pairs if not seen.pop(name, False))
        raise InputError(f"the key {quoted(name)} comes twice")
    return table


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _rows_in(document: Any, table: Table) -> Iterable[Any] | None:
    """None if the document is itself the only row."""
    if not isinstance(document, dict):
        return document if _is_rows(document) or document == [] else None
    if not document or _is_record(document, table):
        return None
    if isinstance(document.get("columns"), list) and _is_rows(document.get("data")):
        return _named([document["columns"], *document["data"]])
    values = list(document.values())
    if all(isinstance(value, dict) for value in values) and not _lists_of_rows(document):
        return _keyed_twice(document, table)
    lengths = {len(value) if isinstance(value, list) else None for value in values}
    if None not in lengths and len(lengths) == 1 and not all(map(_is_rows, values)):
        table.notes.append("each key holds a column")
        return (dict(zip(document, row, strict=True)) for row in zip(*values, strict=True))
    found = _lists_of_rows(document)
    if len(found) > 1:
        names = listing(map(quoted, found))
        raise InputError(f"it is a JSON object with several lists of rows, {names}; keep one")
    if not found and None not in lengths:
        raise InputError("it is a JSON object whose lists differ in length, so they are no columns")
    for name, rows in found.items():
        table.notes.append(f"the rows are those under {quoted(name)}")
        return rows
    return None


def _is_record(document: dict[str, Any], table: Table) -> bool:
    features = document.get("features")
    if isinstance(features, dict | list) and not _is_rows(features):
        labels = document.get("label")
        return not isinstance(labels, dict | list)
    return any(
        name in table.expected.nested and not _is_rows(value)
        if isinstance(value, dict | list)
        else name in table.expected.names
        for name, value in document.items()
    )


def _lists_of_rows(document: dict[str, Any], depth: int = 3) -> dict[str, list[Any]]:
    """By their paths. What describes the rows, such as pandas' schema, is not among them."""
    found = {}
    for name, value in document.items():
        if name.isdecimal() or name in ("schema", "meta", "metadata", "links", "fields"):
            continue
        if _is_rows(value):
            found[name] = value
        elif isinstance(value, dict) and depth > 1:
            inner = _lists_of_rows(value, depth - 1)
            found |= {f"{name}.{path}": rows for path, rows in inner.items()}
    return found


def _keyed_twice(document: dict[str, dict[str, Any]], table: Table) -> Iterable[dict[str, Any]]:
    """By column and then by row, as pandas writes by default; or the other way round."""
    inner = dict.fromkeys(key for value in document.values() for key in value)

    def likeness_to_names(keys: dict[str, Any]) -> tuple[int, bool, int]:
        return sum(map(table.expected.has, keys)), not all(map(str.isdecimal, keys)), -len(keys)

    if likeness_to_names(inner) > likeness_to_names(document):
        table.notes.append("each key holds a row")
        return document.values()
    table.notes.append("each key holds a column")
    return ({name: column.get(key) for name, column in document.items()} for key in inner)


def _named(rows: Iterable[Any]) -> Iterator[dict[str, Any]]:
    first, *_ = islice(rows := iter(rows), 1)
    names = header.column_names(list(map(str, first)) or [ROW_NAMES], "the header")
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise InputError(f"row {number} is not a list of {len(names)} values, as the header is")
        yield dict(zip(names, row, strict=True))


def _objects(items: Items, table: Table) -> Iterator[tuple[int, dict[str, Any]]]:
    top = list(islice(items := iter(items), 200))
    rows: Items = chain(top, items)
    if _starts_with_header([item for _, item in top], table):
        named = _named(item for _, item in rows)
        rows = enumerate(named, 1)
        table.place = "row"
    width = None
    for number, item in rows:
        row = _flat(item, f"{table.place} {number}", table)
        width = width or len(row)
        if not table.has_header and len(row) != width:
            raise InputError(f"{table.place} {number} has {len(row)} values, not {width}")
        yield number, row


def _starts_with_header(top: list[Any], table: Table) -> bool:
    if not top or not all(isinstance(row, list) for row in top):
        return False
    if table.hints.header is not None or not all(isinstance(cell, str) for cell in top[0]):
        return bool(table.hints.header)
    body = [["" if cell is None else str(cell) for cell in row] for row in top[1:]]
    return bool(header.is_header(top[0], body, table.expected))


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
