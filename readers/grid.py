"""Reads the table out of a grid of cells, be it a CSV file or a sheet.

A row is left out only with a note. Where each row is a case to predict, any row that could be one
is kept, so that the answers stay in step with the file.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers import header
from gossip_learning.readers.cells import OPEN_END, any_quantity, is_marker, looks_numeric
from gossip_learning.readers.table import Table, positions

SAMPLE_ROWS = 2000
SAMPLE_CELLS = 100_000
MAX_TITLE_ROWS, MAX_HEADER_ROWS, MAX_FOOTER_ROWS = 40, 4, 20
_MARGINS = "left out as titles, comments or totals"
_BLANK = "rows without any value are left out"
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
        if row.cells or table.expected.cases:
            taken.append(row)
        if not row.is_blank():
            table.limit.check_shape(0, len(row.cells))
            sample.append(Row(row.line, list(map(str, row.cells))))
            cells += len(row.cells)
            if len(sample) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(sample) > 9):
                break
    if sample:
        _Grid(table, _Layout(table, sample), marks_gaps).read(chain(taken, rows))


class _Layout:
    """Where the table begins, what its header is and how wide it is, judged on its first rows.

    Rows above it are titles only if a header follows them, or if they could be neither row nor
    header.
    """

    def __init__(self, table: Table, sample: list[Row]) -> None:
        """The `sample` has no blank row, and only text."""
        self._table, self._expected = table, table.expected
        plain = [row for row in sample if not row.cells[0].startswith("#")]
        lengths = Counter(len(row.cells) for row in plain or sample)
        self.width = max(lengths, key=lambda length: (length > 1, lengths[length], length))
        # Once the header is found, the rows below it.
        self.rows = [row for row in sample if not self.is_comment(row)]
        self.header: Row | None = None
        self._numeric: dict[tuple[int, int], bool | None] = {}
        # The last line that is above the table's rows.
        self.top = self._find_top()
        self.rows = [row for row in self.rows if row.line > self.top]
        self.has_title = self.header is not None and sample[0].line < self.header.line
        # How many cells a row needs. Those after them have no name.
        self.named = self.width
        self.names: list[str] = []
        if self.header:
            self._align(self.header)
        if self.header and self.rows and self._expected.cases and not table.hints.header:
            first, *body = (row.cells for row in self.rows)
            if header.may_be_units(first, body):
                problem = f"{self.at(self.rows[0])} may hold units, or be a case without values"
                raise InputError(problem, "delete it, or give --header to have it answered")

    def is_comment(self, row: Row) -> bool:
        """Or a rule, as Markdown has below its header."""
        first = str(row.cells[0]) or str(row.cells[-1]) or "".join(map(str, row.cells[1:2]))
        if first.startswith(("---", ":--", "===")) and len(row.cells) > 1:
            return not self._expected.cases and not "".join(map(str, row.cells)).strip("-:=")
        if len(row.cells) == self.width or not str(row.cells[0]).startswith("#"):
            return False
        return not self._expected.cases or not re.match(r"#\w", first)

    def fits(self, row: Row) -> bool:
        """Whether it has numbers and words where the other whole rows have them."""
        own = row.line if len(row.cells) >= self.width else 0
        for place, cell in enumerate(row.cells):
            if (own, place) not in self._numeric:
                others = (other.cells for other in self.rows if other.line != own)
                column = [o[place] for o in others if len(o) > max(self.width - 1, place)]
                self._numeric[own, place] = header.holds_numbers(column)
            numeric = self._numeric[own, place]
            is_alien = not any_quantity(cell) if numeric else looks_numeric(cell)
            if is_alien and numeric is not None and not is_marker(cell):
                return False
        return True

    def recurs(self, row: Row, further: Iterable[Row] = ()) -> bool:
        """Whether its first value is a number, or is in that column of a different row too."""
        place, cell = next((place, str(cell)) for place, cell in enumerate(row.cells) if cell != "")
        others = (other.cells for other in chain(self.rows, further) if other.line != row.line)
        is_number = looks_numeric(cell.lstrip(OPEN_END))
        return is_number or any(o[place : place + 1] == [cell] and o != row.cells for o in others)

    def is_sum(self, row: Row) -> bool:
        """Whether a cell is the sum of the rows above. A row beyond the sample is taken to be."""
        above = [other.cells for other in self.rows if other.line < row.line]
        for place, total in enumerate(map(any_quantity, row.cells)):
            if not total:
                continue
            column = (any_quantity(cells[place]) for cells in above if len(cells) > place)
            parts = [float(part.plain) for part in column if part]
            if len(parts) > 1 and math.isclose(float(total.plain), sum(parts)):
                return True
        return len(above) == len(self.rows)

    def at(self, row: Row) -> str:
        return f"{self._table.place} {row.line}"

    def _find_top(self) -> int:
        stated = self._table.hints.header
        rows = enumerate(self.rows[:MAX_TITLE_ROWS])
        first = next((place for place, row in rows if not self._may_be_title(row.cells)), 0)
        block = [] if stated is False else self._header_rows(self.rows[first:])
        if not block:
            return self._last_title(self.rows[:first])
        self.header = self._best_of(block)
        if len(block) > 1:
            at = self.at(self.header)
            self._table.notes.append(f"of several header rows, {at} has the names")
        return block[-1].line

    def _best_of(self, block: list[Row]) -> Row:
        if self._table.hints.header:
            return max(block, key=lambda row: len(row.cells) == self.width)
        qualities = [header.quality(row.cells, self.width, self._expected) for row in block]
        best = [row for row, q in zip(block, qualities, strict=True) if q == max(qualities)]
        if best[0].cells != best[-1].cells:
            raise self._doubt(best[0], best[-1])
        return best[0]

    def _doubt(self, first: Row, other: Row) -> InputError:
        return InputError(
            f"cannot tell whether {self.at(first)} or {self.at(other)} is the header",
            f"give --header for the first, or --skip-lines {other.line - 1}",
        )

    def _may_be_title(self, cells: list[str]) -> bool:
        if len(cells) > 1 and all(map(self._expected.has, cells)):
            return False
        if len(cells) == self.width - 1 > 1 and not any(map(looks_numeric, cells)):
            return False  # R writes no name above its row names
        return len(cells) < self.width or (len(cells) - cells.count("") == 1 and self.width > 2)

    def _header_rows(self, rows: list[Row]) -> list[Row]:
        cells, stated = [row.cells for row in rows], self._table.hints.header
        known = [sum(map(self._expected.has, row)) for row in cells[:MAX_HEADER_ROWS]]
        doubted = None
        for last in reversed(range(1, min(MAX_HEADER_ROWS, len(rows) - 1))):
            body = cells[last + 1 :]
            if 0 < known[last] <= max(known[:last]) or cells[last] == cells[0]:
                continue
            is_whole = len(cells[last]) >= self.width or last > 1
            verdict = is_whole and header.is_further_header(cells[last], body, self._expected)
            if verdict is not False and not any(header.is_row_of(c, body) for c in cells[:last]):
                if verdict or len(cells[0]) != len(cells[last]):
                    return rows[: last + 1]
                doubted = rows[last]
        if not stated and not self._starts_with_header(rows):
            return []
        if doubted and not stated and not known[0]:
            raise self._doubt(rows[0], doubted)
        return rows[:1]

    def _starts_with_header(self, rows: list[Row]) -> bool:
        first, *body = (row.cells for row in rows)
        known, at = self._expected, self.at(rows[0])
        if self._is_one_name_short(first, body):
            body = [row[1:] for row in body]
        if header.counts_columns(first, body):
            # A task's columns have other names, and so short a run may well be chance.
            is_row = known.widths and len(first) < 4 and first[0] and first[0] not in known.names
            self._table.notes.append(
                f"{at} is read as a row; if it is a header, give --skip-lines {rows[0].line}"
                if is_row
                else f"{at} numbers the columns; if it is a row, give --no-header"
            )
            return not is_row
        verdict = header.is_header(first, body, known)
        if verdict is None:
            advice = "give --header or --no-header"
            raise InputError(f"cannot tell whether {at} is a header", advice)
        return verdict

    def _last_title(self, rows: list[Row]) -> int:
        top = 0
        for row in rows:
            text, *others = filter(None, row.cells)
            if others or (self.fits(row) and (self._expected.cases or self.recurs(row))):
                break
            if self.width in (len(text.split(separator)) for separator in (None, *"\t;|,")):
                raise InputError(
                    f"{self.at(row)} may be a header, but is not separated like the rows",
                    f"if it is a title, give --skip-lines {row.line}",
                )
            top = row.line
        return top

    def _align(self, top: Row) -> None:
        names, rows = top.cells, [row.cells for row in self.rows]
        if self._is_one_name_short(names, rows) and self._may_be_row_names(rows):
            self._table.notes.append("the header is one name short, so the rows start with theirs")
            names = ["", *names]
        self.names, self.width = names, len(names)
        self.named = max(place for place, name in enumerate(names, 1) if name)
        reached = max(map(len, rows), default=self.named)
        if reached < self.named and not all(map(self._expected.has, names[: self.named])):
            raise InputError(
                f"{self.at(top)} names {self.named} columns, but the rows below have at most "
                f"{reached} values",
                "give --skip-lines or --separator",
            )

    def _is_one_name_short(self, names: list[str], rows: list[list[str]]) -> bool:
        return len(names) == self.width - 1 and any(any(row[len(names) :]) for row in rows)

    def _may_be_row_names(self, rows: list[list[str]]) -> bool:
        """Else the rows are too long, or the name that the header lacks is another column's."""
        if all(map(str.isdecimal, cells := [row[0] for row in rows])):
            return len(set(cells)) == len(cells)
        return not self._expected.cases and not any(map(looks_numeric, cells))


class _Grid:
    def __init__(self, table: Table, layout: _Layout, marks_gaps: bool) -> None:
        self._table, self._layout, self._marks_gaps = table, layout, marks_gaps
        self._are_cases = table.expected.cases
        self._names, self._name_set = layout.names, set(layout.names)

    def read(self, rows: Iterable[Row]) -> None:
        table, layout = self._table, self._layout
        table.has_header = layout.header is not None
        names = positions(layout.width)
        if layout.header:
            first = self._names[0].removeprefix("#").strip() or self._names[0]
            names = header.column_names([first, *self._names[1:]], layout.at(layout.header))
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
