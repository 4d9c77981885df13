"""Where a grid's table begins, what its header is and how wide it is, judged on its first rows.

Rows above it are titles only if a header follows them, or if they could be neither row nor header.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers import header
from gossip_learning.readers.cells import OPEN_END, any_quantity, is_marker, looks_numeric
from gossip_learning.readers.table import Table

MAX_TITLE_ROWS = 40
MAX_HEADER_ROWS = 4


class Row(NamedTuple):
    line: int
    # A blank cell is "". An empty line has no cells.
    cells: list[Any]

    def is_blank(self) -> bool:
        return self.cells.count("") == len(self.cells)


class Layout:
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
