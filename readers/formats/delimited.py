"""CSV and its relatives. clevercsv rates the ways to split a file, and `csv` reads it."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice, repeat
from statistics import fmean, mode
from typing import Any, NamedTuple

from clevercsv.detect_pattern import pattern_score
from clevercsv.detect_type import TypeDetector
from clevercsv.dialect import SimpleDialect

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.grid import MAX_TITLE_ROWS, Row, read_grid
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.limits import MAX_LINE, MIB
from gossip_learning.readers.table import Table

SPACES = " "
# Columns that are lined up, so that a single space is part of a cell.
WIDE_SPACES = "  "
# A character that no table holds stands in for none, and for a separator of several characters.
NONE = "\x1f"
NAMES = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    SPACES: "spaces",
    WIDE_SPACES: "two or more spaces",
    NONE: "one column",
}
# Tabs occur in no text and spaces in any.
PRIORS = {"\t": 1.5, SPACES: 0.85, WIDE_SPACES: 0.7}
# Of two separators that both occur in text, one must beat the other by this factor.
MARGIN = 1.25
SAMPLE_LINES = 1000
SAMPLE_ROWS = 100
MIN_ROWS = 20
# A cell that looks like several cells, and one that may as well be an address or a list of tags.
_PIECES = re.compile(r"""[\d%][;|,](?! )|[;|,]-?\d|["\t]|\d +-?\d|  |^'""")
_PHRASE = re.compile(r"[;|,](?! )|\d | -?\d")
_SAID_BY_EXCEL = re.compile(r' *"?sep=(.)"?[ ,;]*', re.IGNORECASE)
_as_row = partial(tuple.__new__, Row)


class Dialect(NamedTuple):
    separator: str
    quote: str | None = '"'
    escape: str | None = None
    # What some programs put after each row.
    ending: str = ""

    def _delimited(self, line: str) -> str:
        line = line.rstrip(self.ending)
        if self.separator == SPACES:
            return line.replace("\t", " ").strip()
        if self.separator == WIDE_SPACES:
            return re.sub(r"\s\s+|\t", NONE, line.strip())
        return line.replace(self.separator, NONE) if len(self.separator) > 1 else line

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """Until a quote comes, lines are simply split, which is far quicker."""
        rest, start, mark = iter(lines), 1, self.separator
        while (batch := [*islice(rest, 256)]) and len(mark) == 1 and mark != SPACES:
            text = mark.join(["", *batch, ""])
            others = text.replace(mark, "")
            if self.ending or "" in batch or not others.isprintable():
                break
            if any(sign in text for sign in ('"', "'", "\\", f" {mark}", f"{mark} ")):
                break
            yield from map(_as_row, enumerate(map(str.split, batch, repeat(mark)), start))
            start += len(batch)
        yield from self._quoted_rows(chain(batch, rest), start)

    def _quoted_rows(self, lines: Iterable[str], start: int) -> Iterator[Row]:
        csv.field_size_limit(MAX_LINE)
        delimiter = self.separator if len(self.separator) == 1 else NONE
        marks: Any = {"delimiter": delimiter, "quotechar": self.quote, "escapechar": self.escape}
        split = partial(csv.reader, skipinitialspace=True, **marks)
        padding = re.compile(rf"(?<={self.quote}) +(?={re.escape(delimiter)}|$)")
        # The lines of the row that is being read.
        held: list[str] = []

        def fed() -> Iterator[str]:
            for line in chain(lines, [""]):  # so that a quote left open always spans two lines
                held.append(self._delimited(line))
                yield held[-1] + "\n"

        try:
            for cells in split(fed()):
                if len(held) > 1:  # a stray quote would swallow the rows after it into one cell
                    list(split((padding.sub("", line) + "\n" for line in held), strict=True))
                wrapped = "'" in held[0] or "\u200b" in held[0]
                cells = list(map(_bare if wrapped else str.strip, cells))
                yield Row(start, cells if held[0].strip(" ") else [])
                start += len(held)
                held.clear()
        except csv.Error:
            raise InputError(f"line {start}: a quote is not closed") from None


def read(table: Table, text: Text) -> None:
    said = _SAID_BY_EXCEL.fullmatch(next(text.lines(), ""))

    def lines() -> Iterator[str]:
        return chain([""], islice(text.lines(), 1, None)) if said else text.lines()

    stated = table.hints.separator or (said[1] if said else None)
    dialect = _choose(_sample(lines()), table.expected, stated)
    if dialect.separator == "\t" and dialect.quote == '"' and _is_unquoted(lines()):
        dialect = dialect._replace(quote=None)
    table.format = f"CSV with {NAMES.get(dialect.separator, repr(dialect.separator))}"
    table.points_are_usual = dialect.separator != ";"
    read_grid(table, dialect.rows(lines()), dialect.separator not in (SPACES, WIDE_SPACES))


def _sample(lines: Iterator[str]) -> list[str]:
    sample, size = [], 0
    for line in islice(filter(str.strip, lines), SAMPLE_LINES):
        sample.append(line)
        size += len(line)
        if size > MIB and (len(sample) > 2 or len(line) > MIB):
            break
    return sample


def _choose(lines: list[str], expected: Expected, stated: str | None) -> Dialect:
    """Of equal ratings, the earlier candidate wins."""
    ratings = {each: _rate(each, lines, expected) for each in _candidates("\n".join(lines), stated)}
    best = max(ratings, key=ratings.__getitem__)
    for rival, (named, score) in ratings.items():
        pair = {best.separator, rival.separator}
        if len(pair) == 2 and pair <= set(";|, ") and (named, score * MARGIN) > ratings[best]:
            one, other = NAMES[best.separator], NAMES[rival.separator]
            raise InputError(f"it can be split at {one} as well as at {other}", "give --separator")
    return best


def _candidates(text: str, stated: str | None) -> Iterator[Dialect]:
    present = [s for s in NAMES if s in text or s == NONE or (s == SPACES and "\t" in text)]
    for separator in [stated] if stated else present:
        yield Dialect(separator)
        if separator != NONE and re.search(f"(?m)(^|{re.escape(separator)}) *'", text):
            yield Dialect(separator, "'")
        if separator == "," and 2 * text.count(";\n") > text.count("\n"):
            yield Dialect(separator, ending=";")
        if '\\"' in text:
            yield Dialect(separator, escape="\\")


def _rate(dialect: Dialect, lines: list[str], expected: Expected) -> tuple[int, float]:
    """How many expected names it finds in a header, and how regular and clean its rows are."""
    rows: list[Row] = []
    try:
        rows.extend(islice((row for row in dialect.rows(lines) if not row.is_blank()), SAMPLE_ROWS))
    except InputError:
        # The sample may end inside a cell. Else the real reading reports it, if this dialect wins.
        if dialect.quote and len(rows) < MIN_ROWS:
            return _rate(Dialect(dialect.separator, None), lines, expected)
    if not (rows := [row for row in rows if not row.cells[0].startswith("#")] or rows):
        return 0, 0
    is_split = dialect.separator != NONE
    tops = [cells for _, cells in rows[:MAX_TITLE_ROWS] if (len(cells) > 1) == is_split]
    named = [count for top in tops if 2 * (count := sum(map(expected.has, top))) >= len(top)]
    # Titles do not count: the table starts one row above its first number.
    numbered = (n for n, row in enumerate(rows) if re.search(r"\b\d", lines[row.line - 1]))
    start = next(numbered, 0)
    widths = [len(row.cells) for row in rows[start - 1 if 0 < 2 * start <= len(rows) else 0 :]]
    # Any file can be read as one column.
    fit = 0.9 if 1 in expected.widths else 0.01
    if is_split:
        shape = "\n".join(",".join("x" * width) for width in widths)
        regularity = pattern_score(shape, SimpleDialect(",", "", "")) / len(widths)
        fit = regularity * (2 if mode(widths) in expected.widths else 1)
    clean = fmean(_cleanness(rows[-30:], dialect, lines))
    return max(named, default=0), PRIORS.get(dialect.separator, 1) * fit * (0.05 + clean) ** 2


def _cleanness(rows: list[Row], dialect: Dialect, lines: list[str]) -> Iterator[float]:
    """Of some cells. One that is quoted, or is a number, a date or the like, is surely whole."""
    kind_of, quote = TypeDetector().detect_type, dialect.quote or NONE
    for line, cells in rows:
        for cell in cells[:: len(cells) // 40 + 1]:
            is_typed = kind_of(cell[:100]) not in (None, "unicode_alphanum")
            escaped = cell.partition("\n")[0].replace(quote, (dialect.escape or quote) + quote)
            if is_typed or quote + escaped in lines[line - 1]:
                yield 1
            else:
                is_phrase = dialect.separator != "\t" and _PHRASE.search(cell)
                yield 0 if _PIECES.search(cell) else 0.7 if is_phrase else 1


def _is_unquoted(lines: Iterator[str]) -> bool:
    """Tab-separated text is often written without quoting, though it may start with a quote."""
    tabs, stray = set(), False
    for line in filter(str.strip, lines):
        tabs.add(line.count("\t"))
        if not stray and '"' in line:
            stray = bool(line.count('"') % 2 or re.search(r'(^|\t)"[^"\t]*"[^"\t]', line))
    return stray and len(tabs) == 1


def _bare(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell
