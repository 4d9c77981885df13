"""ARFF as Weka reads it: commas and spaces both separate, and % starts a comment."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

from gossip_learning.protocol.errors import InputError, quoted, within
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.table import Table

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_AS_WEKA = re.compile(rf"""{_QUOTED}|%.*|[{{}}'"]|[^\s,{{}}%'"]+""")
# Other programs leave a missing value empty, and one with spaces or an apostrophe unquoted.
_AT_COMMAS = re.compile(
    rf"""{_QUOTED}|%.*|[{{}}'"]|[^\s,{{}}%'"][^,\t{{}}%]*(?<! )|^(?=,)|(?<=,)(?= *(?:,|$))"""
)
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_KINDS = {"string": "text", "date": "date"}
_KINDS |= dict.fromkeys(("numeric", "real", "integer"), "number")


def recognises(text: Text) -> bool:
    content = (line.strip() for line in text.lines() if line.strip()[:1] not in ("", "%", "#"))
    return next(content, "").lower().startswith(("@relation", "@attribute"))


def read(table: Table, text: Text) -> None:
    table.format, table.hints = "ARFF", replace(table.hints, decimal="point")
    try:
        _read(table, text, _AS_WEKA)
    except InputError:
        with suppress(InputError):
            _read(table, text, _AT_COMMAS)
            table.notes.append("Weka would refuse it; its values are split at commas only")
            return
        raise


def _read(table: Table, text: Text, token: re.Pattern[str]) -> None:
    table.declared = {}
    del table.lines[:]
    lines = ((n, line) for n, line in enumerate(map(str.strip, text.lines()), 1) if line)
    weighted: list[int] = []

    def rows() -> Iterator[tuple[int, list[str | None]]]:
        # What a sparse row leaves out is zero, or the first category.
        zeros = [kind[0] if isinstance(kind, list) else "0" for kind in table.declared.values()]
        for number, line in lines:
            with within(f"line {number}"):
                tokens = _tokens(line, _AS_WEKA if line.startswith("{") else token)
                if len(tokens) > 3 and tokens[-3] == "{" and tokens[-1] == "}":
                    weighted[1:] = [number]
                    del tokens[-3:]
                if tokens:
                    yield number, _row(tokens, zeros)

    for number, line in takewhile(lambda item: not item[1].lower().startswith("@data"), lines):
        if line.lower().startswith("@attribute"):
            with within(f"line {number}"):
                _declare(line, table, token)
    table.add_rows(list(table.declared), rows())
    if weighted:
        table.notes.append(f"row weights are not used, as on line {weighted[0]}")


def _declare(line: str, table: Table, token: re.Pattern[str]) -> None:
    match = _ATTRIBUTE.fullmatch(line)
    if match is None:
        raise InputError("an attribute needs a name and a type")
    name, kind = _unquote(match[1]), match[2].strip()
    if name in table.declared:
        raise InputError(f"the attribute {quoted(name)} comes twice")
    word = re.split(r"[\s\[%,]", kind.lower())[0]
    if kind.startswith("{"):
        values = _tokens(kind, token)
        if "}" not in values[2:]:
            raise InputError(f"the attribute {quoted(name)} needs its values between {{ and }}")
        table.declared[name] = list(map(_unquote, values[1 : values.index("}", 2)]))
    elif word in _KINDS:
        table.declared[name] = _KINDS[word]
    else:
        raise InputError(f"the attribute {quoted(name)} has the unsupported type {quoted(word)}")


def _tokens(line: str, token: re.Pattern[str]) -> list[str]:
    tokens = token.findall(line)
    if "'" in tokens or '"' in tokens:
        raise InputError("a quote is not closed")
    return tokens[:-1] if tokens and tokens[-1].startswith("%") else tokens


def _row(tokens: list[str], zeros: list[str]) -> list[str | None]:
    if tokens[0] == "{":
        return _sparse_row(tokens, zeros)
    if len(tokens) == len(zeros) + 1 and not tokens[-1]:
        tokens.pop()
    if len(tokens) != len(zeros):
        raise InputError(f"{len(tokens)} values for {len(zeros)} attributes")
    return list(map(_value, tokens))


def _sparse_row(tokens: list[str], zeros: list[str]) -> list[str | None]:
    cells: list[str | None] = [*zeros]
    indices, values = tokens[1:-1:2], tokens[2:-1:2]
    known = all(index.isdecimal() and int(index[:9]) < len(cells) for index in indices)
    if tokens[-1] != "}" or len(indices) != len(values) or not known:
        raise InputError("a sparse entry is an attribute's index and a value")
    for index, value in zip(indices, values, strict=True):
        cells[int(index[:9])] = _value(value)
    return cells


def _value(token: str) -> str | None:
    return None if token == "?" else _unquote(token)


def _unquote(token: str) -> str:
    if len(token) < 2 or token[0] not in "'\"":
        return token
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), token[1:-1])
