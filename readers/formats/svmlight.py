"""SVM-light: a label, then `index:value` pairs."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.table import Table

FORMAT = "SVM-light"
VECTOR = "x"
UNLABELLED = "among -1 and +1, SVM-light uses 0 for a row without a label"
_ROW = re.compile(r"([^\s:,;/]+(\s+qid:\d+)?|\d+:[^\s:,;]+)(\s+\d+:[^\s:,;]+)+")
_INDEX = re.compile(r"\d{1,18}", re.ASCII)


def recognises(text: Text) -> bool:
    rows = [line for _, line in islice(_content(text.lines()), 50) if len(line.split(None, 1)) > 1]
    return 2 * sum(bool(_ROW.fullmatch(row)) for row in rows) > len(rows)


def read(table: Table, text: Text) -> None:
    table.format, table.label = FORMAT, "label"
    table.add_rows([VECTOR, "label"], _rows(text))


def _rows(text: Text) -> Iterator[tuple[int, list[Any]]]:
    read_index = lru_cache(1 << 16)(_index)
    for number, line in _content(text.lines()):
        pairs = line.split()
        label = None if ":" in pairs[0] else pairs.pop(0)
        entries: dict[str, float] = {}
        for position, pair in enumerate(pairs, 1):
            if pair.startswith("qid:"):
                continue
            before, _, after = pair.partition(":")
            index, value = read_index(before), as_number(after)
            if index is None or value is None:
                raise InputError(f"line {number}: entry {position} is not index:number")
            if index in entries:
                raise InputError(f"line {number}: index {index} comes twice")
            entries[index] = value
        yield number, [entries, label]


def _index(text: str) -> str | None:
    return str(int(text)) if _INDEX.fullmatch(text) else None


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    stripped = ((number, line.partition("#")[0].strip()) for number, line in enumerate(lines, 1))
    return ((number, line) for number, line in stripped if line)
