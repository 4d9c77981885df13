"""Weka's ARFF, with dense or sparse rows."""

import re

from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.errors import InputError, quoted

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"""\s*((?:\d+\s+)?(?:{_QUOTED})|[^,\t'"%][^,\t%]*|)[ ]*([,\t]|%.*|$)""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_KINDS = {"numeric": "number", "real": "number", "integer": "number", "string": "text"}


def recognises(lines: list[str]) -> bool:
    content = (line.strip() for line in lines if line.strip()[:1] not in ("", "%", "#"))
    return next(content, "").lower().startswith(("@relation", "@attribute"))


def read(lines: list[str]) -> Table:
    table = Table("ARFF", [], [], [])
    in_data = False
    for number, line in enumerate(map(str.strip, lines), 1):
        try:
            if not line or line.startswith("%"):
                continue
            if in_data:
                table.rows.append(_row(line, table))
                table.lines.append(number)
            elif line.lower().startswith("@attribute"):
                _declare(line, table)
            in_data = in_data or line.lower().startswith("@data")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    return table


def _declare(line: str, table: Table) -> None:
    match = _ATTRIBUTE.fullmatch(line)
    if match is None:
        raise InputError("an attribute needs a name and a type")
    name, kind = _unquote(match[1]), match[2].strip()
    if name in table.declared:
        raise InputError(f"the attribute {quoted(name)} comes twice")
    word = re.split(r"[\s\[%]", kind.lower())[0]
    if kind.startswith("{") and "}" in kind:
        table.declared[name] = [_unquote(cell) for cell in _split(kind[1 : kind.rindex("}")])]
    elif word in _KINDS or word == "date":
        table.declared[name] = _KINDS.get(word, word)
    else:
        raise InputError(f"the attribute {quoted(name)} has the unsupported type {quoted(word)}")
    table.names.append(name)


def _row(line: str, table: Table) -> list[str | None]:
    sparse = line.startswith("{") and line.endswith("}")
    cells = _expand(_split(line[1:-1]), table) if sparse else _split(line)
    if len(cells) == len(table.names) + 1 and not cells[-1]:
        cells.pop()
    if len(cells) != len(table.names):
        raise InputError(f"{len(cells)} values for {len(table.names)} attributes")
    return [None if cell == "?" else _unquote(cell) for cell in cells]


def _expand(entries: list[str], table: Table) -> list[str]:
    """What a sparse row leaves out is zero, or the first category."""
    cells = [kind[0] if isinstance(kind, list) else "0" for kind in table.declared.values()]
    for entry in filter(None, entries):
        match = re.fullmatch(r"(\d{1,9})\s+(.+)", entry)
        if match is None or int(match[1]) >= len(cells):
            raise InputError("a sparse entry is an attribute's index and a value")
        cells[int(match[1])] = match[2]
    return cells


def _split(text: str) -> list[str]:
    cells, position = [], 0
    while match := _CELL.match(text, position):
        cells.append(match[1].strip())
        if match[2] not in (",", "\t"):
            return cells
        position = match.end()
    raise InputError("a quote is not closed")


def _unquote(cell: str) -> str:
    if len(cell) < 2 or cell[0] not in "'\"":
        return cell
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), cell[1:-1])
