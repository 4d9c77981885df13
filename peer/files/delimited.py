"""CSV and its relatives: any common separator, with or without a header and a title above it."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from gossip_learning.peer.files import header, numbers
from gossip_learning.peer.files.table import Hints, Table, positions
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import is_missing

# In order of preference: a file of decimal commas between semicolons also splits evenly at commas.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
NO_SEPARATOR = "\x1f"
SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 10
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read(lines: list[str], hints: Hints, known: Collection[str]) -> Table:
    csv.field_size_limit(1 << 24)
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    lines = ["", *lines[1:]] if stated else lines
    separator = stated[1] if stated else _find_separator(lines, known)
    rows = list(_rows(lines, separator))
    between = (SEPARATORS | {NO_SEPARATOR: "one column"}).get(separator, separator)
    table = Table(f"CSV with {between}", [], [], [])
    if not rows:
        return table
    width = _usual_width(rows)
    rows = _without_margins(rows, width, table.notes)
    if len(rows) > 1 and len(rows[0].cells) == width - 1 and _is_all_names(rows[0].cells):
        # R writes no name above its row names; others end only the data rows with a separator.
        ends_blank = not any(row.cells[-1] for row in rows[1:])
        rows[0].cells.insert(width if ends_blank else 0, "")
    _make_rectangle(rows, width)
    table.has_header = (
        header.is_header([row.cells for row in rows], rows[0].line, known)
        if hints.header is None
        else hints.header
    )
    table.names = positions(len(rows[0].cells))
    if table.has_header:
        rows[0].cells[0] = rows[0].cells[0].removeprefix("#").strip() or rows[0].cells[0]
        table.names = header.column_names(rows[0].cells, rows[0].line)
        repeats = [row for row in rows[1:] if row.cells == rows[0].cells]
        table.notes += [f"line {row.line} repeats the header and is left out" for row in repeats]
        rows = [row for row in rows[1:] if row.cells != rows[0].cells]
    table.rows, table.lines = [row.cells for row in rows], [row.line for row in rows]
    _note_empty_rows(table, lines, separator)
    table.mark_missing(hints.missing)
    numbers.normalise(table, hints.decimal, usual=None if separator == ";" else "point")
    return table


def _note_empty_rows(table: Table, lines: list[str], separator: str) -> None:
    """A row of nothing but separators may be a case with every value missing."""
    for number in range(table.lines[0], table.lines[-1]) if table.lines else ():
        line = lines[number - 1].strip(" ")
        if line and not line.strip(separator + " "):
            table.notes.append(f"rows without any value are left out, first line {number}")
            return


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # Tab-separated text is often written without quoting, though it may start with a quote.
    unquoted = separator == "\t" and any(
        line.count('"') % 2 or re.search(r'(^|\t)"[^"\t]*"[^"\t]', line) for line in lines
    )
    unquoted = unquoted and len({line.count("\t") for line in lines if line.strip()}) == 1
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=separator,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if unquoted else csv.QUOTE_MINIMAL,
    )
    wrapped = any("'" in line or "\u200b" in line for line in lines)
    bare = _bare if wrapped else str.strip
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start:
                _check_quotes(lines[start - 1 : reader.line_num], separator, start)
            cells[:] = map(bare, cells)
            if any(cells):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start}: a quote is not closed") from None


def _check_quotes(lines: list[str], separator: str, start: int) -> None:
    """A stray quote would otherwise swallow the rows after it into one cell."""
    try:
        padded = (re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line) + "\n" for line in lines)
        list(csv.reader(padded, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"line {start}: a quote is not closed") from None


def _bare(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def _find_separator(lines: list[str], known: Collection[str]) -> str:
    """The first that splits nearly all rows alike; failing that, the one that comes closest."""
    first = next(filter(None, map(str.strip, lines)), "").strip('"')
    if first in known and not first.isdecimal():
        return NO_SEPARATOR
    shares = {}
    for separator in SEPARATORS:
        rows: list[Row] = []
        with suppress(InputError):  # the real reading reports it, if this is the separator
            rows.extend(islice(_rows(lines[: 50 * SAMPLE_ROWS], separator), SAMPLE_ROWS))
        widths = [len(row.cells) for row in rows if not row.cells[0].startswith("#")]
        widths = widths or [len(row.cells) for row in rows]
        split = Counter(width for width in widths if width > 1)
        if split:
            shares[separator] = max(split.values()) / len(widths)
    if shares.keys() - {" "} and max(shares[s] for s in shares if s != " ") >= 0.5:
        shares.pop(" ", None)
    best = max(shares.values(), default=0)
    return next((s for s, share in shares.items() if share >= 0.8 * best >= 0.3), ",")


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _is_all_names(cells: list[str]) -> bool:
    return not any(map(numbers.looks_numeric, cells))


def _without_margins(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    """Leave out comments, a title above the table, and totals or remarks below it."""

    def is_remark(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        few = len(filled) == 1 or (2 * len(filled) < width and len(row.cells) < width)
        if len(row.cells) == width and width <= 2:
            return False  # a row with a missing value, for all one can tell
        return few and width > 1 and not numbers.looks_numeric(filled[0])

    kept = [row for row in rows if len(row.cells) == width or not row.cells[0].startswith("#")]
    title = 0
    while title < min(len(kept) - 1, MAX_TITLE_ROWS) and is_remark(kept[title]):
        title += 1
    kept = kept[max(title, _rows_above_header(kept, width)) :]
    while len(kept) > 2 and ((kept[-1].cells[0] and is_remark(kept[-1])) or _is_summary(kept)):
        kept.pop()
    left_out = sorted({row.line for row in rows} - {row.line for row in kept})
    if left_out:
        listed = ", ".join(map(str, left_out[:10])) + (", ..." if len(left_out) > 10 else "")
        notes.append(f"left out as titles, comments or totals: line {listed}")
    return kept


def _rows_above_header(rows: list[Row], width: int) -> int:
    """A title may hold separators. Short rows are one if names follow, and numbers follow those."""
    first = next(place for place, row in enumerate(rows) if len(row.cells) == width)
    names = [_is_all_names(row.cells) for row in rows[first : first + 20]]
    return (
        first if first <= MAX_TITLE_ROWS and names[0] and names.count(True) <= len(names) / 2 else 0
    )


def _is_summary(rows: list[Row]) -> bool:
    word = rows[-1].cells[0]
    rest = (cell for cell in rows[-1].cells[1:] if not is_missing(cell))
    return (
        bool(_SUMMARY.fullmatch(word))
        and all(map(numbers.looks_numeric, rest))
        and all(row.cells[0] != word for row in rows[:-1])
    )


def _make_rectangle(rows: list[Row], width: int) -> None:
    """Check that all rows are equally long, and drop empty columns at either side."""
    filled = [i for i in range(width) if any(any(row.cells[i : i + 1]) for row in rows)] or [0]
    for row in rows:
        if len(row.cells) <= filled[-1] or any(row.cells[width:]):
            raise InputError(f"line {row.line} has {len(row.cells)} values and most have {width}")
        del row.cells[filled[-1] + 1 :], row.cells[: filled[0]]
