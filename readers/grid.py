"""Reads the table out of a grid of cells, be it a CSV file or a sheet.

A row is left out only with a note. Where each row is a case to predict, any row that could be one
is kept, so that the answers stay in step with the file.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from operator import itemgetter

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.cells import is_marker, looks_numeric
from gossip_learning.readers.header import column_names
from gossip_learning.readers.layout import Layout, Row
from gossip_learning.readers.table import Table, positions

SAMPLE_ROWS = 2000
SAMPLE_CELLS = 100_000
MAX_FOOTER_ROWS = 20
_MARGINS = "left out as titles, comments or totals"
_BLANK = "rows without any value are left out"
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)


def read_grid(table: Table, rows: Iterator[Row], marks_gaps: bool = True) -> None:
    """Where nothing `marks_gaps`, as between spaces, a short row does not say what it lacks."""
    taken: list[Row] = []
    sample: list[Row] = []
    cells = 0
    for row in rows:
        if row.cells or table.expected.cases:
            taken.append(row)
        if not row.is_blank():
            table.limit.check_shape(0, len(row.cells))
            sample.append(Row(row.line, list(map(str, row.cells))))
            cells += len(row.cells)
            if len(sample) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(sample) > 9):
                break
    if sample:
        _Grid(table, Layout(table, sample), marks_gaps).read(chain(taken, rows))


class _Grid:
    def __init__(self, table: Table, layout: Layout, marks_gaps: bool) -> None:
        self._table, self._layout, self._marks_gaps = table, layout, marks_gaps
        self._are_cases = table.expected.cases
        self._names, self._name_set = layout.names, set(layout.names)

    def read(self, rows: Iterable[Row]) -> None:
        table, layout = self._table, self._layout
        table.has_header = layout.header is not None
        names = positions(layout.width)
        if layout.header:
            first = self._names[0].removeprefix("#").strip() or self._names[0]
            names = column_names([first, *self._names[1:]], layout.at(layout.header))
        table.add_rows(names, chain.from_iterable(self._batches(iter(rows))))
        self._drop_empty_edges()

    def _batches(self, rows: Iterator[Row]) -> Iterator[Iterable[Row]]:
        """Nearly all are plain, and need no look at each row."""
        # The latest rows, which may yet turn out to be a footer.
        last: deque[Row] = deque()
        count = MAX_FOOTER_ROWS + min(SAMPLE_CELLS // self._layout.width, 200)
        while batch := [*islice(rows, count)]:
            if self._are_plain(batch):
                yield chain(map(self._shaped, last), batch[:-MAX_FOOTER_ROWS])
                last = deque(batch[-MAX_FOOTER_ROWS:])
            else:
                yield map(self._shaped, self._body(batch, last))
        yield map(self._shaped, self._without_margins(last, above_header=False))

    def _are_plain(self, batch: list[Row]) -> bool:
        lines, cells = zip(*batch, strict=True)
        is_inside = len(lines) >= MAX_FOOTER_ROWS and lines[0] > self._layout.top
        if not is_inside or {*map(len, cells)} != {self._layout.width}:
            return False
        firsts = {*map(itemgetter(0), cells)}
        if "" in firsts or re.search(r"\0(#|---|:--|===)", "\0".join(["", *map(str, firsts)])):
            return False
        return self._name_set.isdisjoint(map(itemgetter(-1), cells))

    def _body(self, rows: Iterable[Row], last: deque[Row]) -> Iterator[Row]:
        layout, note = self._layout, self._table.note_row
        for row in rows:
            if row.line <= layout.top:
                if not row.is_blank() and not (layout.header and row.line == layout.header.line):
                    note(_MARGINS, row.line)
            elif not row.is_blank():
                if row.cells[-1] in self._name_set and self._repeats_header(row):
                    yield from self._without_margins(last, above_header=True)
                    note("a repeated header is left out", row.line)
                elif layout.is_comment(row) or self._is_prose(row):
                    note(_MARGINS, row.line)
                else:
                    last.append(row)
                    while len(last) > MAX_FOOTER_ROWS:
                        yield last.popleft()
            elif self._are_cases and (row.cells or layout.width == 1):
                # A quoted blank is how a program writes a missing value in a single column.
                last.append(Row(row.line, row.cells if len(row.cells) == 1 else []))
            elif row.cells:
                note(_BLANK, row.line)

    def _repeats_header(self, row: Row) -> bool:
        """Names that are numbers, or a lone word above words, can be values just as well."""
        if self._name_set - {""} != set(row.cells) - {""} or all(map(looks_numeric, row.cells)):
            return False
        if self._are_cases and len(row.cells) == 1 and self._layout.fits(row):
            return False
        if self._names not in (row.cells, ["", *row.cells]):
            raise InputError(f"{self._layout.at(row)} repeats the header in another order")
        return True

    def _is_prose(self, row: Row) -> bool:
        """A comment may hold as many separators as a row, but not the numbers."""
        is_wordy = str(row.cells[0]).startswith("# ") and not any(map(looks_numeric, row.cells))
        return is_wordy and not self._layout.fits(row)

    def _without_margins(self, last: deque[Row], above_header: bool) -> Iterator[Row]:
        """Empties the last rows of a section. Its footer and the next one's title are no rows."""
        margins: deque[Row] = deque()
        while last and (not last[-1].cells or self._is_margin(last[-1], last, above_header)):
            margins.appendleft(last.pop())
        for row in margins:
            if row.cells or self._layout.width > 1:
                self._table.note_row(_MARGINS if row.cells else _BLANK, row.line)
        yield from (last.popleft() for _ in range(len(last)))

    def _is_margin(self, row: Row, last: deque[Row], above_header: bool) -> bool:
        """A title, a total, or a remark: a word that its column has nowhere else, nearly alone."""
        layout = self._layout
        place = next((place for place, cell in enumerate(row.cells) if cell != ""), 0)
        word, *rest = map(str, row.cells[place:])
        filled = [cell for cell in rest if not is_marker(cell)]
        if 1 in (layout.width, len(last)) or is_marker(word) or layout.recurs(row, last):
            return False
        if above_header and not (place or filled) and (layout.has_title or not rest):
            return True
        has_value = bool(filled) or any(map(str.isalnum, word))
        may_be_case = self._are_cases and has_value and layout.fits(row)
        if _SUMMARY.fullmatch(word):
            return all(map(looks_numeric, filled)) and (not may_be_case or layout.is_sum(row))
        if may_be_case:
            return False
        if word.endswith(":"):
            return not any(map(looks_numeric, filled))
        if len(row.cells) < layout.named:
            return 2 * (len(filled) + 1) < layout.width or not filled
        return not (filled or place or self._are_cases) and layout.width > 2

    def _shaped(self, row: Row) -> Row:
        layout, count = self._layout, len(row.cells)
        if count == layout.width:
            return row
        is_short = count < layout.named and not row.is_blank()
        is_long = not Row(row.line, row.cells[layout.width :]).is_blank()
        if is_long or (is_short and not (self._marks_gaps and layout.fits(row))):
            norm = "the header has" if self._names else "most have"
            is_first = bool(layout.rows) and row.line <= layout.rows[0].line
            raise InputError(
                f"{layout.at(row)} has {count} values and {norm} {layout.named}",
                "if the table starts later, give --skip-lines" if is_first else "",
            )
        if is_short:
            self._table.note_row("short rows, whose last cells count as missing", row.line)
        return Row(row.line, row.cells[: layout.width] + [""] * (layout.width - count))

    def _drop_empty_edges(self) -> None:
        """Separators before or after all rows leave columns with neither a name nor a value."""
        table, widths = self._table, () if self._names else self._table.expected.widths
        columns = deque(zip_longest(self._names, table.columns.items()))
        for edge in (-1, 0):
            while len(columns) > 1 and len(columns) not in widths:
                name, (_, column) = columns[edge]
                if name or any(cell not in (None, "") for cell in column):
                    break
                del columns[edge]
        table.columns = dict(named for _, named in columns)
        if not self._names:
            table.columns = dict(zip(positions(len(columns)), table.columns.values(), strict=True))
