"""Finds the table in a grid of cells, be it a CSV file or a sheet: its header and its rows.

A row is left out only with a note. Where each row is a case, so is any that could be one.
"""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from gossip_learning.peer.files import header
from gossip_learning.peer.files.cells import any_quantity, is_marker, looks_numeric
from gossip_learning.peer.files.table import Table, positions
from gossip_learning.protocol.errors import InputError, listing

SAMPLE_ROWS = 2000
SAMPLE_CELLS = 100_000
MAX_TITLE_ROWS = 40
MAX_HEADER_ROWS = 4
MAX_FOOTER_ROWS = 20
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    # A blank cell is "". An empty line has no cells.
    cells: list[Any]

    def is_blank(self) -> bool:
        return self.cells.count("") == len(self.cells)


def read_grid(table: Table, rows: Iterator[Row], marks_gaps: bool = True) -> None:
    """Where nothing `marks_gaps`, as between spaces, a short row does not say what it lacks."""
    taken: list[Row] = []
    sample: list[Row] = []
    cells = 0
    for row in rows:
        taken.append(row)
        if not row.is_blank():
            sample.append(Row(row.line, [str(cell) for cell in row.cells]))
            cells += len(row.cells)
            if len(sample) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(sample) > 9):
                break
    if sample:
        _Grid(table, sample, marks_gaps).read(chain(taken, rows))


class _Grid:
    def __init__(self, table: Table, sample: list[Row], marks_gaps: bool) -> None:
        self._table, self._expected, self._marks_gaps = table, table.expected, marks_gaps
        # For each note, the lines that it is about.
        self._noted: dict[str, list[int]] = {}
        lengths = Counter(len(row.cells) for row in sample if not row.cells[0].startswith("#"))
        lengths = lengths or Counter(len(row.cells) for row in sample)
        self._width = max(lengths, key=lambda length: (length > 1, lengths[length], length))
        if lengths[self._width] < 0.2 * lengths[1]:
            self._width = 1
        self._rows = [row for row in sample if not self._is_comment(row)]
        self._numeric: dict[int, bool | None] = {}
        self._header: list[str] = []
        # The last line that is above the table's rows.
        self._top = self._find_header()
        self._rows = [row for row in self._rows if row.line > self._top]
        self._named = self._width
        if self._header:
            self._align_header()

    def read(self, rows: Iterable[Row]) -> None:
        table = self._table
        table.has_header = bool(self._header)
        names = positions(self._width)
        if self._header:
            first = self._header[0].removeprefix("#").strip() or self._header[0]
            names = header.column_names([first, *self._header[1:]], self._at(self._header_line))
        table.add_rows(names, self._shaped(self._without_footer(self._below_header(rows))))
        self._drop_empty_edges()
        for note, lines in self._noted.items():
            table.notes.append(f"{note}: {table.place} {listing(map(str, lines), 5)}")

    def _find_header(self) -> int:
        rows, stated = self._rows, self._table.hints.header
        self._header_line = 0
        full = (n for n, row in enumerate(rows[:MAX_TITLE_ROWS]) if not self._may_be_title(row))
        first = next(full, 0)
        block = [] if stated is False else self._header_rows(first)
        if first and not block and stated is not False and self._is_named(rows[0].cells):
            block = rows[:1]
        if not block:
            return self._titles_end(first)
        best = max(
            reversed(block), key=lambda r: header.quality(r.cells, self._width, self._expected)
        )
        self._header_line, self._header = best.line, list(best.cells)
        if len(block) > 1:
            self._note("of several header rows, the one that names the columns", best)
        return block[-1].line

    def _is_named(self, cells: list[str]) -> bool:
        return all(map(self._expected.has, cells)) and len(cells) > 1

    def _may_be_title(self, row: Row) -> bool:
        filled = len(row.cells) - row.cells.count("")
        if len(row.cells) == self._width - 1 > 1 and not any(map(looks_numeric, row.cells)):
            return False  # R writes no name above its row names
        return len(row.cells) < self._width or (filled == 1 and self._width > 2)

    def _header_rows(self, first: int) -> list[Row]:
        rows, table = self._rows[first:], self._table
        cells = [row.cells for row in rows]
        usual = [row for row in cells if len(row) >= self._width]
        for last in reversed(range(1, min(MAX_HEADER_ROWS, len(rows) - 1))):
            above = [row for row in cells[:last] if len(row) == len(cells[last])]
            if (
                len(cells[last]) >= self._width
                and not any(looks_numeric(cell) for row in above[1:] for cell in row)
                and header.is_surely_header(cells[last], cells[last + 1 :], self._expected)
                and not header.is_row_of(cells[0], cells[last + 1 :])
            ):
                return rows[: last + 1]
        body = cells[1:]
        if len(cells[0]) == self._width - 1 and any(row[-1] for row in usual):
            body = [row[1:] for row in body]
        if table.hints.header:
            return rows[:1]
        if header.counts_columns(cells[0], body):
            self._note("numbers taken for a header, unless you give --no-header", rows[0])
            return rows[:1]
        verdict = header.is_header(cells[0], body, self._expected)
        if verdict is None:
            raise InputError(
                f"cannot tell whether {self._at(rows[0].line)} is a header",
                "give --header or --no-header",
            )
        return rows[:1] if verdict else []

    def _titles_end(self, first: int) -> int:
        """Without a header below, only a lone cell that could be no row or header is a title."""
        top = 0
        for row in self._rows[:first]:
            filled = [cell for cell in row.cells if cell]
            parts = {len(filled[0].split(separator)) for separator in (None, "\t", ";", "|", ",")}
            if len(filled) > 1 or self._fits(row.cells):
                break
            if self._width in parts:
                raise InputError(
                    f"{self._at(row.line)} may be a header, but is not separated like the rows",
                    f"if it is a title, give --skip-lines {row.line}",
                )
            top = row.line
        return top

    def _align_header(self) -> None:
        names, rows = self._header, [row.cells for row in self._rows]
        longer = [row for row in rows if any(row[len(names) :])]
        firsts = [row[0] for row in rows]
        if (
            len(names) == self._width - 1
            and 2 * len(longer) > len(rows)
            and len(set(firsts)) == len(firsts)
            and not any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in firsts[:1] + firsts[-1:])
        ):
            names.insert(0, "")
            self._note(
                "no name for the first column, so it holds row names", Row(self._header_line, [])
            )
        self._width = len(names)
        self._named = max(place for place, name in enumerate(names, 1) if name)
        reached = max(map(len, rows), default=self._named)
        if reached < self._named and not self._is_named(names[: self._named]):
            raise InputError(
                f"{self._at(self._header_line)} names {self._named} columns, and the rows below "
                f"have at most {reached} values",
                "if it is a title or not all is split, give --skip-lines or --separator",
            )

    def _below_header(self, rows: Iterable[Row]) -> Iterator[Row]:
        empty_lines: list[Row] = []
        for row in rows:
            if row.line <= self._top:
                if row.line != self._header_line and not row.is_blank():
                    self._leave_out(row)
            elif row.is_blank():
                if self._expected.cases and row.cells:
                    yield from empty_lines
                    empty_lines.clear()
                    yield Row(row.line, [""] * self._width)
                elif self._expected.cases and self._width == 1:
                    empty_lines.append(Row(row.line, [""]))  # unless they end the file
                elif len(row.cells) > 1:
                    self._note("rows without any value are left out", row)
            elif row.cells == self._header[len(self._header) - len(row.cells) :] and self._repeats(
                row
            ):
                self._note("a repeated header is left out", row)
            elif self._is_comment(row):
                self._leave_out(row)
            else:
                yield from empty_lines
                empty_lines.clear()
                yield row

    def _repeats(self, row: Row) -> bool:
        """Names that are numbers or a lone word can be a row's values just as well."""
        whole = len(row.cells) >= len(self._header) - (not self._header[0])
        could_be_a_case = self._expected.cases and self._width == 1 and self._fits(row.cells)
        return (
            whole and not could_be_a_case and not all(map(looks_numeric, filter(None, row.cells)))
        )

    def _without_footer(self, rows: Iterator[Row]) -> Iterator[Row]:
        last: deque[Row] = deque()
        for row in rows:
            last.append(row)
            if len(last) > MAX_FOOTER_ROWS:
                yield last.popleft()
        footer = []
        while len(last) > 1 and self._is_footer(last[-1], last):
            footer.append(last.pop())
        yield from last
        for row in reversed(footer):
            self._leave_out(row)

    def _is_footer(self, row: Row, last: Iterable[Row]) -> bool:
        """A total, or a remark: a word that its column has nowhere else, and little beside it."""
        word, *rest = map(str, row.cells)
        others = (other.cells[0] for other in chain(self._rows, last) if other.line != row.line)
        if self._width == 1 or is_marker(word) or looks_numeric(word) or word in others:
            return False
        if self._expected.cases and self._fits(row.cells, row.line):
            return False
        filled = [cell for cell in rest if not is_marker(cell)]
        if _SUMMARY.fullmatch(word):
            return all(map(looks_numeric, filled))
        if len(row.cells) < self._named:
            return 2 * (len(filled) + 1) < self._width or not filled
        return not filled and self._width > 2

    def _shaped(self, rows: Iterator[Row]) -> Iterator[Row]:
        width = self._width
        for row in rows:
            count = len(row.cells)
            if count != width:
                is_short = count < self._named
                if not Row(0, row.cells[width:]).is_blank() or (
                    is_short and not self._may_pad(row)
                ):
                    raise self._misfit(row)
                if is_short:
                    self._note("short rows, whose last cells count as missing", row)
                row = Row(row.line, row.cells[:width] + [""] * (width - count))
            yield row

    def _may_pad(self, row: Row) -> bool:
        return self._marks_gaps and self._fits(row.cells)

    def _misfit(self, row: Row) -> InputError:
        norm = "the header has" if self._header else "most have"
        problem = f"{self._at(row.line)} has {len(row.cells)} values and {norm} {self._named}"
        if self._rows and row.line <= self._rows[0].line:
            return InputError(problem, "if the table starts later, give --skip-lines")
        return InputError(problem)

    def _fits(self, cells: list[Any], without: int = 0) -> bool:
        """Whether numbers and words stand where the whole rows have them."""
        for place, cell in enumerate(cells):
            if without or place not in self._numeric:
                rows = (r.cells for r in self._rows if r.line != without)
                whole = [row[place] for row in rows if len(row) >= max(self._width, place + 1)]
                self._numeric[place] = header.holds_numbers(whole)
            numeric = self._numeric[place]
            is_alien = not any_quantity(cell) if numeric else looks_numeric(cell)
            if is_alien and numeric is not None and not is_marker(cell):
                return False
        return True

    def _is_comment(self, row: Row) -> bool:
        if len(row.cells) == self._width or not str(row.cells[0]).startswith("#"):
            return False
        return not self._expected.cases or not re.fullmatch(r"#\w+", row.cells[0])

    def _drop_empty_edges(self) -> None:
        """Separators before or after all rows leave columns with neither a name nor a value."""
        table, widths = self._table, () if self._header else self._expected.widths
        columns = deque(zip(self._header or [""] * self._width, table.columns.items(), strict=True))
        for edge in (-1, 0):
            while len(columns) > 1 and len(columns) not in widths:
                name, (_, column) = columns[edge]
                if name or not column.is_empty():
                    break
                del columns[edge]
        table.columns = dict(named for _, named in columns)
        if not self._header:
            table.columns = dict(zip(positions(len(columns)), table.columns.values(), strict=True))

    def _leave_out(self, row: Row) -> None:
        self._note("left out as titles, comments or totals", row)

    def _note(self, note: str, row: Row) -> None:
        self._noted.setdefault(note, []).append(row.line)

    def _at(self, line: int) -> str:
        return f"{self._table.place} {line}"
