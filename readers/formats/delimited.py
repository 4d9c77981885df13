"""CSV and its relatives."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from gossip_learning.readers.decoding import Text
from gossip_learning.readers.formats import dialects
from gossip_learning.readers.grid import read_grid
from gossip_learning.readers.limits import MAX_COLUMNS, MIB
from gossip_learning.readers.table import Table

SAMPLE_LINES = 1000
_SAID_BY_EXCEL = re.compile(r' *"?sep=(.)"?[ ,;]*', re.IGNORECASE)


def read(table: Table, text: Text) -> None:
    said = _SAID_BY_EXCEL.fullmatch(next(text.lines(), ""))

    def lines() -> Iterator[str]:
        return chain([""], islice(text.lines(), 1, None)) if said else text.lines()

    sample = _sample(lines())
    stated = table.hints.separator or (said[1] if said else None)
    dialect = dialects.choose(sample, table.expected, stated)
    if dialect.separator == "\t" and dialect.quote == '"' and _is_unquoted(lines()):
        dialect = dialect._replace(quote=None)
    table.format = f"CSV with {dialect.name}"
    table.points_are_usual = dialect.separator != ";"
    read_grid(table, dialect.rows(lines()), dialect.marks_gaps)


def _sample(lines: Iterator[str]) -> list[str]:
    sample, size, filled = [], 0, 0
    for line in lines:
        sample.append(line)
        size, filled = size + len(line), filled + bool(line)
        if filled > SAMPLE_LINES or (size > MIB and filled > 2) or len(line) > 20 * MAX_COLUMNS:
            break
    return sample


def _is_unquoted(lines: Iterator[str]) -> bool:
    """Tab-separated text is often written without quoting, though it may start with a quote."""
    tabs, stray = set(), False
    for line in filter(str.strip, lines):
        tabs.add(line.count("\t"))
        if not stray and '"' in line:
            stray = bool(line.count('"') % 2 or re.search(r'(^|\t)"[^"\t]*"[^"\t]', line))
    return stray and len(tabs) == 1
