"""SVM-light: a label, then `index:value` pairs."""

import re
from collections.abc import Iterator
from itertools import islice

from gossip_learning.peer.files.column import once_per_text
from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import as_number

VECTOR = "x"
_ROW = re.compile(r"[^\s:,;]+(\s+qid:\d+)?(\s+\d+:[^\s:;]+)+")
_INDEX = re.compile(r"\d{1,18}", re.ASCII)


def recognises(lines: list[str]) -> bool:
    rows = [line for _, line in islice(_content(lines), 50) if len(line.split()) > 1]
    return 2 * sum(bool(_ROW.fullmatch(row)) for row in rows) > len(rows)


def read(lines: list[str]) -> Table:
    table = Table("SVM-light", [VECTOR, "label"], [], [], label="label")
    read_index = once_per_text(_index)
    for number, line in _content(lines):
        label, *pairs = line.split()
        if ":" in label:
            raise InputError(f"line {number} does not start with a label")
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
        table.rows.append([entries, label])
        table.lines.append(number)
    return table


def _index(text: str) -> str | None:
    return str(int(text)) if _INDEX.fullmatch(text) else None


def _content(lines: list[str]) -> Iterator[tuple[int, str]]:
    stripped = ((number, line.partition("#")[0].strip()) for number, line in enumerate(lines, 1))
    return ((number, line) for number, line in stripped if line)
