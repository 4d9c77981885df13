"""A column as numbers: its decimal mark, its unit, and the few odd cells that count as missing."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import counted, quoted
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.spellings import MAX_VALUE, Scalar, as_number, is_missing
from gossip_learning.readers import quantities
from gossip_learning.readers.cells import (
    OPEN_END,
    Quantity,
    Style,
    any_quantity,
    is_marker,
    quantity,
)
from gossip_learning.readers.packed import Column, NumberValues, compact
from gossip_learning.readers.quantities import COLON, converts, quantities_in, usual_unit
from gossip_learning.readers.table import Table

STYLES: tuple[Style, ...] = ("point", "comma")
# Up to this share of a column, cells that are no numbers are few.
FEW = 0.05
# With fewer numbers than this share of its values, a column is plainly one of words.
MIN_NUMERIC = 0.2
# With more different numbers than this, a column is a quantity and not a set of categories.
MAX_LEVELS = 10
# With more different ranges than this, they are no bands of a questionnaire.
MAX_BANDS = 64
MAX_WORDS = 1000
STYLE_VOTES = 20
_AS_NAN = dict.fromkeys(("", "?", "NA", "NaN"), "nan")
# An open end of a scale, as in "<1", ">= 20" and "65+".
_BOUND = re.compile(r"[<>\u2264\u2265]=? ?(.+)|(.*\d)\+")
_EITHER = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*")
UNSETTLED = "nothing in the column tells whether m is minutes, months, millions or metres"


class Numbers:
    """The numbers in a column, and a count of its other cells."""

    def __init__(
        self, column: Column, style: Style, sentinels: Iterable[str], unit: str | None = None
    ) -> None:
        self._style, self._sample, self._tried = style, column.sample, set[str]()
        self._marks = {float(found.plain) for found in map(any_quantity, sentinels) if found}
        # None until a cell has one, unless the task states it.
        self.unit, self.is_converted = unit, False
        # Cells that are no numbers, with their counts: those taken as missing, and the others.
        self.odd: Counter[str] = Counter()
        self.strays: Counter[str] = Counter()
        # Cells such as "<1", which count as their bound, and "5 - 8", which count as their middle.
        self.bounds: Counter[str] = Counter()
        self.ranges: Counter[str] = Counter()
        self._first_rows: dict[str, int] = {}
        values, row, are_floats = np.empty(column.length), 0, _are_floats(column)
        for batch in column.batches():
            found = batch if are_floats else _bare_numbers(batch, style)
            if found is None:
                found = [*self._one_by_one(batch, row)]
            values[row : row + len(batch)] = found
            row += len(batch)
        # NaN where a row has none.
        self.values = compact(values)
        if self.strays:
            self._sort_out()

    def first_row(self, cells: Iterable[str]) -> int:
        return min(self._first_rows[cell] for cell in cells)

    @cached_property
    def count(self) -> int:
        return int(np.isfinite(self.values).sum())

    @cached_property
    def levels(self) -> Floats:
        """The different numbers in it."""
        levels: Floats = np.unique(self.values).astype(float)
        return levels[~np.isnan(levels)]

    def is_varied(self) -> bool:
        exact = min(len(self.levels) - len(self.bounds), self.count - self.ranges.total())
        # Without plain numbers beside them, cells like 555-3201 are more likely codes.
        spelt = [cell for cell in self.ranges if not cell.replace("-", "").isdecimal()]
        return exact > MAX_LEVELS or len(spelt) > MAX_BANDS

    def has_unsettled_m(self) -> bool:
        units = {each.unit for cell in self.strays for each in quantities_in(cell)}
        return not self.unit and "m" in map(str.lower, units) and all(map(converts, units))

    def are_few(self, cells: int) -> bool:
        return cells <= FEW * (self.count + cells) or (cells == 1 and self.count >= 5)

    def _one_by_one(self, batch: list[Any], first: int) -> Iterator[float]:
        known = {text: self._number(text) for text in {c: 0 for c in batch if type(c) is str}}
        for row, cell in enumerate(batch, first):
            number, tally = known[cell] if type(cell) is str else (as_number(cell), None)
            tally = self.strays if number is None and not is_missing(cell) else tally
            if tally is not None:
                word = str(cell) if len(tally) < MAX_WORDS else next(iter(tally))
                tally[word] += 1
                self._first_rows.setdefault(word, row)
            yield math.nan if number is None or number in self._marks else number

    def _number(self, cell: str) -> tuple[float | None, Counter[str] | None]:
        """And where to count the cell, if it only stands for that number."""
        plain = as_number(cell)
        if plain is not None and (self._style == "point" or "." not in cell):
            return plain, None
        bound = _BOUND.fullmatch(cell)
        found = quantities.ends(bound[1] or bound[2] if bound else cell, self._style)
        sums = [sum(float(term.plain) * self._size(term) for term in end) for end in found]
        if not sums or not (sums[0] <= sums[-1] and max(map(abs, sums)) <= MAX_VALUE):
            return plain, None
        middle = float(f"{sum(sums) / len(sums):.15g}") if found[0][0].unit or sums[1:] else sums[0]
        return middle, self.ranges if sums[1:] else self.bounds if bound else None

    def _size(self, term: Quantity) -> float:
        """Of its unit in the column's, which is that of the sample, or else a currency."""
        if term.unit and self.unit is None:
            self.unit = usual_unit(self._sample)
        if not self.unit and term.unit not in self._tried and quantities.multiplies(term.unit):
            self._tried.add(term.unit)  # it may be too rare for the sample
            self.unit = usual_unit([*self._sample, term.plain + term.unit])
        if not self.unit and term.unit not in ("", "%") and not term.is_worded:
            self.unit = term.unit
        size = quantities.ratio(term.unit, self.unit or "") if term.unit else 1.0
        self.is_converted |= size not in (None, 1)
        return size or math.nan

    def _sort_out(self) -> None:
        """Marks like "-" are missing, and so are a few other words, or cells in another unit."""
        marks = [cell for cell in self.strays if is_marker(cell)]
        others = [cell for cell in self.strays if not (is_marker(cell) or self._holds_digits(cell))]
        are_few = self.are_few(sum(self.strays[cell] for cell in others))
        is_refrain = 0 < len(others) <= 3 and self.is_varied()
        for cell in marks + (others if are_few or is_refrain else []):
            self.odd[cell] = self.strays.pop(cell)

    def _holds_digits(self, cell: str) -> bool:
        """It may be a mistyped number or a code, which is not for a reader to discard."""
        in_other_unit = self.unit and (found := any_quantity(cell)) and found.unit
        return not in_other_unit and (any(map(str.isdigit, cell)) or cell.startswith(("[", "{")))


class NumberReader:
    """Reads the columns of one table, whose cells like 1,234 follow the rest of the file."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._votes_in = cache(lambda name: _style_votes(table.columns[name]))
        self._peeked: dict[str, Numbers] = {}
        # The unit of each column that was read.
        self.units: dict[str, str] = defaultdict(str)

    def peek(self, name: str) -> Numbers:
        """Whatever numbers it has, without a note or a refusal. They are kept for `read`."""
        if name not in self._peeked:
            column, style = self._table.columns[name], self.style(name) or "point"
            self._peeked[name] = Numbers(column, style, self._table.hints.missing)
        return self._peeked[name]

    def if_any(self, name: str) -> Numbers | None:
        """None for a column that is plainly one of words."""
        cells = [cell for cell in self._table.columns[name].sample if isinstance(cell, Scalar)]
        numeric = (cell for cell in cells if quantities_in(cell))
        least = int(MIN_NUMERIC * len(cells))
        is_numeric = name in self._peeked or [*islice(numeric, least, least + 1)]
        return self.peek(name) if is_numeric else None

    def read(self, name: str, unit: str | None = None) -> NumberValues:
        table, column = self._table, self._table.columns[name]
        if name not in self._peeked and _are_floats(column):
            return NumberValues(compact(np.fromiter(column, float)))
        numbers, votes = self.peek(name), self._votes_in(name)
        del self._peeked[name]
        if (style := self.style(name)) is None:
            row = next(n for n, cell in enumerate(column) if _EITHER.fullmatch(str(cell)))
            problem = f"the number in column {quoted(name)} reads differently with a decimal point"
            advice = "give --decimal point or --decimal comma"
            raise table.error(row, f"{problem} and a decimal comma", advice)
        if unit and numbers.unit not in (None, unit):
            numbers = Numbers(column, style, table.hints.missing, unit)
        if numbers.strays:
            problem = f"expected a number between -{MAX_VALUE:g} and {MAX_VALUE:g}"
            problem += f", in the unit {quoted(unit)}" if unit else ""
            problem += f"; {UNSETTLED}" if numbers.has_unsettled_m() else ""
            advice = "correct it, or give its spelling with --missing"
            row = numbers.first_row(numbers.strays)
            raise table.error(row, f"column {quoted(name)}: {problem}", advice)
        if numbers.is_converted:
            into = {"1": "plain numbers", "s": "seconds"}.get(numbers.unit or "", numbers.unit)
            table.note(name, f"quantities are converted to {into}")
        elif numbers.unit == COLON:
            table.note(name, "durations are read in the unit after the colon, so 2:30 is 150")
        elif numbers.unit:
            doubt = f"; {UNSETTLED}" if numbers.unit == "m" else ""
            which = table.examples([numbers.unit])
            table.note(name, f"read as numbers without their unit{which}{doubt}")
        grouped = votes["."] if style == "comma" else votes[","] + votes["price"]
        if grouped and votes["point"] == votes["comma"] and not table.hints.decimal:
            one = "1.234" if style == "comma" else "1,234"
            table.note(name, f"cells like {one} are read as 1234; if that is wrong, give --decimal")
        for cells, remark in (
            (numbers.odd, "no number in {}, read as missing"),
            (numbers.bounds, "an open end in {}, read as the number at its bound"),
            (numbers.ranges, "a range in {}, read as its middle"),
        ):
            if cells:
                which = remark.format(counted(cells.total(), "cell") + table.examples(cells))
                table.note(name, f"{which}, first {table.at(numbers.first_row(cells))}")
        self.units[name] = numbers.unit or ""
        return NumberValues(numbers.values)

    def style(self, name: str) -> Style | None:
        votes, table = self._votes_in(name), self._table
        if votes["point"] != votes["comma"]:
            return max(STYLES, key=votes.__getitem__)
        if table.hints.decimal or not votes.keys() - set(STYLES):
            return table.hints.decimal or "point"
        if len(self._evidence) == 1:
            return next(iter(self._evidence))
        return "point" if table.points_are_usual and not votes[","] else None

    @cached_property
    def _evidence(self) -> set[Style]:
        """The styles that any column has decided for."""
        every = map(self._votes_in, self._table.columns)
        return {max(STYLES, key=v.__getitem__) for v in every if v["point"] != v["comma"]}


def _style_votes(column: Column) -> Counter[str]:
    """For each style, the cells that only it can read; and those that both read differently."""
    votes: Counter[str] = Counter()
    words = 0
    texts = chain.from_iterable(column.batches(holding=b".,"))
    for cell in (c.lstrip(OPEN_END) for c in texts if type(c) is str and ("." in c or "," in c)):
        if _EITHER.fullmatch(cell) and (len(cell) < 8 or any_quantity(cell)):
            # No price has three decimals after a comma, where commas separate.
            found = any_quantity(cell) if "," in cell else None
            is_price = found and found.unit not in ("", "%") and not found.is_worded
            votes["price" if is_price else "," if "," in cell else "."] += 1
            continue
        readers = [style for style in STYLES if quantity(cell, style)]
        votes.update(readers if len(readers) == 1 else ())
        words += not readers and not is_marker(cell)
        if max(votes["point"], votes["comma"], words - votes.total()) >= STYLE_VOTES:
            break
    return votes if votes.total() > words else Counter()


def _are_floats(column: Column) -> bool:
    return all(type(cell) is float and abs(cell) <= MAX_VALUE for cell in column)


def _bare_numbers(batch: list[Any], style: Style) -> Floats | None:
    """All cells at once, where each is a plain number or plainly none. That is far quicker."""
    cells: Any
    for cells in (batch, map(_AS_NAN.get, batch, batch)) if style == "point" else ():
        with suppress(TypeError, ValueError):
            if not "".join(cells := [*cells]).encode().translate(None, b"0123456789.eE+-na"):
                numbers = np.fromiter(map(float, cells), np.float64, len(cells))
                return None if (abs(numbers) > MAX_VALUE).any() else numbers
    return None
