"""How a CSV file is separated and quoted: each candidate reads a sample, and the best one wins."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import fmean
from typing import NamedTuple

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.cells import looks_numeric
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.layout import MAX_TITLE_ROWS, Row
from gossip_learning.readers.limits import MAX_LINE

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
}
# Tabs occur in no text and spaces in any, and any file can be read as one column.
PRIORS = {"\t": 1.2, SPACES: 0.8, WIDE_SPACES: 0.7, NONE: 0.2}
# Of two separators that both occur in text, one must beat the other by this factor.
MARGIN = 1.25
SAMPLE_ROWS = 100
MIN_ROWS = 20
SAMPLE_COLUMNS = 40
_PIECES = re.compile(r"""\d[;|,](?! )|[;|,](\d|$)|["\t]|  |^'""")


class Dialect(NamedTuple):
    separator: str
    quote: str | None = '"'
    escape: str | None = None
    # What some programs put after each row.
    ending: str = ""

    @property
    def name(self) -> str:
        return (NAMES | {NONE: "one column"}).get(self.separator, repr(self.separator))

    @property
    def marks_gaps(self) -> bool:
        return self.separator not in (SPACES, WIDE_SPACES)

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        csv.field_size_limit(MAX_LINE)
        # The lines of the row that is being read.
        held: list[str] = []

        def fed() -> Iterator[str]:
            for line in chain(lines, [""]):  # so that a quote left open always spans two lines
                held.append(self._with_single_separators(line.rstrip(self.ending)))
                yield held[-1] + "\n"

        start = 1
        try:
            for cells in self._reader(fed()):
                if len(held) > 1:
                    self._check_quotes(held)
                wrapped = "'" in held[0] or "\u200b" in held[0]
                cells = list(map(_bare if wrapped else str.strip, cells))
                yield Row(start, cells if held[0].strip(" ") else [])
                start += len(held)
                held.clear()
        except csv.Error:
            raise InputError(f"line {start}: a quote is not closed") from None

    def _with_single_separators(self, line: str) -> str:
        if self.separator == SPACES:
            return line.replace("\t", " ").strip()
        if self.separator == WIDE_SPACES:
            return re.sub(r"\s\s+|\t", NONE, line.strip())
        return line.replace(self.separator, NONE) if len(self.separator) > 1 else line

    @property
    def _delimiter(self) -> str:
        return self.separator if len(self.separator) == 1 else NONE

    def _reader(self, lines: Iterable[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(
            lines,
            delimiter=self._delimiter,
            quotechar=self.quote,
            quoting=csv.QUOTE_MINIMAL if self.quote else csv.QUOTE_NONE,
            escapechar=self.escape,
            skipinitialspace=True,
            strict=strict,
        )

    def _check_quotes(self, lines: list[str]) -> None:
        """A stray quote would otherwise swallow the rows after it into one cell."""
        padding = re.compile(rf"(?<={self.quote}) +(?={re.escape(self._delimiter)}|$)")
        list(self._reader((padding.sub("", line) + "\n" for line in lines), strict=True))


def choose(lines: list[str], expected: Expected, stated: str | None) -> Dialect:
    """`lines` are the file's first. Of equal scores, the earlier candidate wins."""
    text = "\n".join(lines)
    separators = [s for s in NAMES if s in text or (s == SPACES and "\t" in text)]
    scores = {
        dialect: _score(dialect, lines, expected)
        for separator in ([stated] if stated else [*separators, NONE])
        for dialect in _variants(separator, text)
    }
    best = max(scores, key=scores.__getitem__)
    for rival, score in scores.items():
        pair = {best.separator, rival.separator}
        if len(pair) == 2 and pair <= set(";|, ") and score * MARGIN > scores[best]:
            raise InputError(
                f"it can be split at {best.name} as well as at {rival.name}", "give --separator"
            )
    return best


def _variants(separator: str, text: str) -> Iterator[Dialect]:
    yield Dialect(separator)
    if separator != NONE and re.search(f"(^|{re.escape(separator)}) *'", text, re.MULTILINE):
        yield Dialect(separator, "'")
    if separator == "," and 2 * text.count(";\n") > text.count("\n"):
        yield Dialect(separator, ending=";")
    if '\\"' in text:
        yield Dialect(separator, escape="\\")


def _score(dialect: Dialect, lines: list[str], expected: Expected) -> float:
    """High where the header and the rows are equally long, and cells hold no other separator."""
    rows: list[Row] = []
    try:
        rows.extend(islice((row for row in dialect.rows(lines) if not row.is_blank()), SAMPLE_ROWS))
    except InputError:
        # The sample may end inside a cell. Else the real reading reports it, if this dialect wins.
        if dialect.quote and len(rows) < MIN_ROWS:
            return _score(Dialect(dialect.separator, None), lines, expected)
    rows = [row for row in rows if not row.cells[0].startswith("#")] or rows
    lengths = Counter(len(row.cells) for row in rows)
    widths = {*(length for length, _ in lengths.most_common(2)), *islice(lengths, 2)}
    widths = {width for width in widths if (width > 1) != (dialect.separator == NONE)}
    prior = PRIORS.get(dialect.separator, 1.0)
    if dialect.separator == NONE and 1 in expected.widths:
        prior = 0.9
    fit = max((_fit(rows, width, dialect, lines, expected) for width in widths), default=0)
    return fit and prior * fit * _cleanness(rows, dialect, lines)


def _fit(rows: list[Row], width: int, dialect: Dialect, lines: list[str], known: Expected) -> float:
    def credit(cells: list[str]) -> float:
        if len(cells) >= width:
            return not any(cells[width:])
        return 0.6 * len(cells) / width if dialect.marks_gaps else 0

    earned = [credit(row.cells) for row in rows]
    fit = fmean([earned[0], *earned])
    if 1 in earned and 0 in earned[earned.index(1) :]:
        fit *= 0.6  # the file would be refused
    tops = rows[:MAX_TITLE_ROWS]
    whole = [row.cells for row in tops if credit(row.cells) == 1]
    if named := max((sum(map(known.has, cells)) / width for cells in whole), default=0):
        return fit * (1 + 4 * named)
    # A line without a number, above one with numbers, is a header unless another line is.
    wordy = [_is_wordy(lines[row.line - 1]) for row in tops]
    heads = tops[: wordy.index(False)] if False in wordy else []
    if heads and not any(len(row.cells) == width or credit(row.cells) == 1 for row in heads):
        # R writes no name above its row names.
        fit *= 0.4 if len(heads[-1].cells) == width - 1 > 1 else 0.25
    return fit * (1.5 if width in known.widths else 1)


def _is_wordy(line: str) -> bool:
    return not any(map(looks_numeric, re.split(r"""[\s,;|"']+""", line[:1000])))


def _cleanness(rows: list[Row], dialect: Dialect, lines: list[str]) -> float:
    """One column that is never clean counts for as much as all of them together."""
    columns: dict[int, list[float]] = {}
    for row in rows[-30:]:
        step = len(row.cells) // SAMPLE_COLUMNS + 1
        for place, cell in islice(enumerate(row.cells), 0, None, step):
            columns.setdefault(place, []).append(_dirt(cell, dialect, lines[row.line - 1]))
    dirt = [fmean(cells) for cells in columns.values()]
    return (1 - 0.8 * fmean(dirt)) * (1 - 0.5 * max(dirt))


def _dirt(cell: str, dialect: Dialect, line: str) -> float:
    """From 0 to 1, how much a cell looks like several cells, or like a part of one."""
    if not cell or looks_numeric(cell) or _is_quoted(cell, dialect, line):
        return 0
    words = cell.split()[:20]
    numbers = sum(map(looks_numeric, words)) if len(words) > 1 else 0
    if 2 * numbers > len(words) or _PIECES.search(cell) or cell not in line:
        return 1
    if (numbers and dialect.separator != "\t") or re.search("[;|,](?! )", cell):
        return 0.6  # as addresses and tags have them
    return 0.3 if numbers or re.search("[;|,]", cell) else 0  # as prose has them


def _is_quoted(cell: str, dialect: Dialect, line: str) -> bool:
    quote = dialect.quote or ""
    written = cell.partition("\n")[0].replace(quote, (dialect.escape or quote) + quote)
    return bool(quote) and (quote + written + ("" if "\n" in cell else quote)) in line


def _bare(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell
