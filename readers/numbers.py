"""A column as numbers: its decimal mark, its unit, and the few odd cells that count as missing."""

import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import counted, quoted
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.spellings import MAX_VALUE, as_number, is_missing
from gossip_learning.readers.cells import OPEN_END, Style, any_quantity, is_marker, quantity
from gossip_learning.readers.packed import Column, NumberValues
from gossip_learning.readers.table import Table

STYLES: tuple[Style, ...] = ("point", "comma")
# Up to this share of a column, cells that are no numbers are few.
FEW = 0.05
# With more different numbers than this, a column is a quantity and not a set of categories.
MAX_LEVELS = 10
MAX_WORDS = 1000
STYLE_VOTES = 20
_BARE = re.compile(r"[0-9.eE+-]*")
# An open end of a scale, as in "<1", ">= 20" and "65+".
_BOUND = re.compile(r"[<>\u2264\u2265]=? ?(.+)|(.*\d)\+")
_EITHER = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*")
# Without a second thought, "5k" and "1O" would be 5 and 1.
_DOUBTFUL_UNITS = frozenset({"k", "m", "b", "bn", "mn", "o", "l", "i"})


class Numbers:
    """The numbers in a column, and a count of its other cells."""

    def __init__(self, column: Column, style: Style, sentinels: Iterable[str]) -> None:
        self._style = style
        self._marks = {float(found.plain) for found in map(any_quantity, sentinels) if found}
        # NaN where a row has none.
        self.values = array("d")
        # None until a cell has one.
        self.unit: str | None = None
        # Cells that are no numbers, with their counts: those taken as missing, and the others.
        self.odd: Counter[str] = Counter()
        self.strays: Counter[str] = Counter()
        # Cells such as "<1", which count as the number at their bound.
        self.bounds: Counter[str] = Counter()
        self._first_rows: dict[str, int] = {}
        are_floats = _are_floats(column)
        for batch in column.batches():
            plain = batch if are_floats else _bare_numbers(batch, style)
            self.values.extend(plain or self._one_by_one(batch, column))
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
        levels: Floats = np.unique(self.values)
        return levels[~np.isnan(levels)]

    def is_varied(self) -> bool:
        return len(self.levels) - len(self.bounds) > MAX_LEVELS

    def are_few(self, cells: int) -> bool:
        return cells <= FEW * (self.count + cells) or (cells == 1 and self.count >= 5)

    def _one_by_one(self, batch: list[Any], column: Column) -> Iterator[float]:
        texts = dict.fromkeys(cell for cell in batch if type(cell) is str)
        bounds = {text: end[1] or end[2] for text in texts if (end := _BOUND.fullmatch(text))}
        known = {text: self._number(bounds.get(text, text), column) for text in texts}
        for row, cell in enumerate(batch, len(self.values)):
            number = known[cell] if type(cell) is str else as_number(cell)
            is_stray = number is None and not is_missing(cell)
            if is_stray or (type(cell) is str and cell in bounds):
                tally = self.strays if is_stray else self.bounds
                word = str(cell) if len(tally) < MAX_WORDS else next(iter(tally))
                tally[word] += 1
                self._first_rows.setdefault(word, row)
            yield math.nan if number is None or number in self._marks else number

    def _number(self, cell: str, column: Column) -> float | None:
        plain = as_number(cell)
        if plain is not None and (self._style == "point" or "." not in cell):
            return plain
        found = quantity(cell, self._style)
        if found is None:
            return plain
        if not found.unit:
            return float(found.plain)
        # The column's unit is a word that nearly all its numbers have, or else a currency.
        if self.unit is None:
            self.unit = _usual_unit(column.sample)
        if not self.unit and not found.is_worded and found.unit != "%":
            self.unit = found.unit
        return float(found.plain) if unit_key(found.unit) == unit_key(self.unit) else None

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
        column, style = self._table.columns[name], self.style(name) or "point"
        if name not in self._peeked:
            self._peeked[name] = Numbers(column, style, self._table.hints.missing)
        return self._peeked[name]

    def read(self, name: str) -> NumberValues:
        table, column = self._table, self._table.columns[name]
        if name not in self._peeked and _are_floats(column):
            return NumberValues(array("d", column))
        numbers, votes = self.peek(name), self._votes_in(name)
        del self._peeked[name]
        if (style := self.style(name)) is None:
            row = next(n for n, cell in enumerate(column) if _EITHER.fullmatch(str(cell)))
            problem = f"the number in column {quoted(name)} reads differently with a decimal point"
            advice = "give --decimal point or --decimal comma"
            raise table.error(row, f"{problem} and a decimal comma", advice)
        if numbers.strays:
            problem = f"expected a number between -{MAX_VALUE:g} and {MAX_VALUE:g}"
            advice = "correct it, or give its spelling with --missing"
            row = numbers.first_row(numbers.strays)
            raise table.error(row, f"column {quoted(name)}: {problem}", advice)
        if numbers.unit:
            table.note(name, f"read as numbers without their unit{table.examples([numbers.unit])}")
        grouped = votes["."] if style == "comma" else votes[","] + votes["price"]
        if grouped and votes["point"] == votes["comma"] and not table.hints.decimal:
            one = "1.234" if style == "comma" else "1,234"
            table.note(name, f"cells like {one} are read as 1234; if that is wrong, give --decimal")
        for cells, remark in (
            (numbers.odd, "no number in {}, read as missing"),
            (numbers.bounds, "an open end in {}, read as the number at its bound"),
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
    for cell in (c.lstrip(OPEN_END) for c in column if type(c) is str and ("." in c or "," in c)):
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


def _bare_numbers(batch: list[Any], style: Style) -> list[float] | None:
    """All cells at once, where each is a plain number. That is many times quicker."""
    with suppress(TypeError, ValueError):
        if style == "point" and _BARE.fullmatch("".join(batch)):
            numbers = list(map(float, batch))
            return numbers if -MAX_VALUE <= min(numbers) <= max(numbers) <= MAX_VALUE else None
    return None


def unit_key(unit: str) -> str:
    """Equal for "year" and "Years", but not for "mW" and "MW"."""
    unit = unit.removesuffix(".")
    if len(unit) > 2:
        return unit.casefold().removesuffix("s")
    return unit if unit[:1] in "mM" else unit.casefold()


def _usual_unit(sample: list[Any]) -> str:
    found = [q for q in map(any_quantity, sample) if q and (q.unit or as_number(q.plain))]
    for key, count in Counter(unit_key(q.unit) for q in found).most_common(1):
        is_doubtful = key.casefold() in _DOUBTFUL_UNITS
        if count >= (max(len(found), 3) if is_doubtful else 0.9 * len(found)):
            return next(q.unit for q in found if unit_key(q.unit) == key)
    return ""
