"""JSON Lines, or one JSON document: flat objects, or records with "features" and "label"."""

import json
import re
from itertools import islice
from typing import Any

from gossip_learning.peer.files.table import Table, positions
from gossip_learning.protocol.errors import InputError, quoted

_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*([\[{"\d-]|$))')


def recognises(lines: list[str]) -> bool:
    head = list(islice(filter(_is_content, lines), 5))
    return bool(head and _START.match(head[0])) or any(line.startswith('{"') for line in head)


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//", "```"))


def read(lines: list[str]) -> Table:
    items = _items(lines)
    table = Table("JSON Lines", [], [], [number for number, _ in items], has_header=False)
    objects = [_flatten(item, number, table) for number, item in items]
    table.names = list(dict.fromkeys(name for row in objects for name in row))
    if "label" in table.names:
        table.label = "label"
        table.names.append(table.names.pop(table.names.index("label")))
    table.rows = [[row.get(name) for name in table.names] for row in objects]
    if not table.has_header:
        for number, row in zip(table.lines, objects, strict=True):
            if len(row) != len(objects[0]):
                raise InputError(f"line {number} has {len(row)} values, not {len(objects[0])}")
    return table


def _items(lines: list[str]) -> list[tuple[int, Any]]:
    filled = [(number, line) for number, line in enumerate(lines, 1) if _is_content(line)]
    try:
        _parse(filled[0][1], 1)
    except InputError:
        if filled[0][1].rstrip().endswith("}") or not _START.match(filled[0][1]):
            raise
        filled = [(1, "\n".join(lines))]  # one document over several lines
    items = [(number, _parse(line, number)) for number, line in filled]
    only = items[0][1]
    if len(items) == 1 and isinstance(only, list) and only and isinstance(only[0], dict | list):
        return list(enumerate(only, 1))
    return items


def _parse(text: str, number: int) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        line = number + error.lineno - 1
        raise InputError(f"line {line} is not valid JSON: {error.msg}") from None
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(f"line {number} is nested too deeply or has an endless number") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f"the key {quoted(max(names, key=names.count))} comes twice")
    return table


def _flatten(item: Any, number: int, table: Table) -> dict[str, Any]:
    rest: dict[str, Any] = {}
    if isinstance(item, dict) and isinstance(item.get("features"), dict | list):
        rest = {name: value for name, value in item.items() if name != "features"}
        item = item["features"]
        if isinstance(item, dict) and rest.keys() & item.keys():
            name = quoted(min(rest.keys() & item.keys()))
            raise InputError(f"line {number}: {name} is both inside and outside the features")
    if isinstance(item, list):
        return dict(zip(positions(len(item)), item, strict=True)) | rest
    if not isinstance(item, dict):
        raise InputError(f"line {number} is neither an object nor a list")
    table.has_header = True
    return item | rest
