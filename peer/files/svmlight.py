"""SVM-light: a label, then `index:value` pairs."""

import re
from collections.abc import Iterator
from itertools import islice

from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import as_number

VECTOR = "x"
_ROW = re.compile(r"[^\s:,;]+(\s+qid:\d+)?(\s+\d+:[^\s:;]+)+")
_PAIR = re.compile(r"(\d{1,18}):(\S+)", re.ASCII)


def recognises(lines: list[str]) -> bool:
    rows = [line for _, line in islice(_content(lines), 50) if len(line.split()) > 1]
    return 2 * sum(bool(_ROW.fullmatch(row)) for row in rows) > len(rows)


def read(lines: list[str]) -> Table:
    table = Table("SVM-light", [VECTOR, "label"], [], [], label="label")
    for number, line in _content(lines):
        label, *pairs = line.split()
        if ":" in label:
            raise InputError(f"line {number} does not start with a label")
        entries: dict[str, float] = {}
        for position, pair in enumerate(pairs, 1):
            if pair.startswith("qid:"):
                continue
            match = _PAIR.fullmatch(pair)
            value = as_number(match[2]) if match else None
            if match is None or value is None:
                raise InputError(f"line {number}: entry {position} is not index:number")
            index = str(int(match[1]))
            if index in entries:
                raise InputError(f"line {number}: index {index} comes twice")
            entries[index] = value
        table.rows.append([entries, label])
        table.lines.append(number)
    return table


def _content(lines: list[str]) -> Iterator[tuple[int, str]]:
    stripped = ((number, line.partition("#")[0].strip()) for number, line in enumerate(lines, 1))
    return ((number, line) for number, line in stripped if line)
