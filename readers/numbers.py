"""A column as numbers: its decimal mark, its unit, and the few odd cells that count as missing."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.spellings import MAX_VALUE, as_number, is_missing
from gossip_learning.readers.cells import (
    OPEN_END,
    STYLES,
    Quantity,
    Style,
    any_quantity,
    is_marker,
    quantity,
)
from gossip_learning.readers.packed import Column
from gossip_learning.readers.table import Table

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


@dataclass
class Numbers:
    # NaN where a row has none.
    values: "array[float]" = field(default_factory=lambda: array("d"))
    unit: str = ""
    # Cells that are no numbers, with their counts: those taken as missing, and the others.
    odd: Counter[str] = field(default_factory=Counter)
    strays: Counter[str] = field(default_factory=Counter)
    # Cells such as "<1", which count as the number at their bound.
    bounds: Counter[str] = field(default_factory=Counter)
    first_rows: dict[str, int] = field(default_factory=dict)
    # Set where the decimal mark cannot be told.
    doubt: InputError | None = None
    # Set where it was guessed, and grouping was dropped on that guess.
    guess: str = ""

    def first_row(self, cells: Iterable[str]) -> int:
        return min(self.first_rows[cell] for cell in cells)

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


class NumberReader:
    """Reads the columns of one table, whose cells like 1,234 follow the rest of the file."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._votes_in = cache(lambda name: _style_votes(table.columns[name]))
        self._read: dict[str, Numbers] = {}

    def peek(self, name: str) -> Numbers:
        """Like `read`, but keeps them for that."""
        self._read[name] = self.read(name)
        return replace(self._read[name])

    def read(self, name: str) -> Numbers:
        if name in self._read:
            return self._read.pop(name)
        table, column = self._table, self._table.columns[name]
        if all(type(cell) is float and abs(cell) <= MAX_VALUE for cell in column):
            return Numbers(array("d", column))
        numbers, style = Numbers(), self.style(name)
        if style is None:
            row = next(n for n, cell in enumerate(column) if _EITHER.fullmatch(str(cell)))
            numbers.doubt = table.error(
                row,
                f"the number in column {quoted(name)} reads differently with a decimal point and "
                "a decimal comma",
                "give --decimal point or --decimal comma",
            )
        elif (votes := self._votes_in(name))["point"] == votes["comma"] and not table.hints.decimal:
            grouped = votes["."] if style == "comma" else votes[","] + votes["price"]
            example = "1.234" if style == "comma" else "1,234"
            numbers.guess = f"cells like {example} are read as 1234" if grouped else ""
        cells = _CellReader(column, style or "point", table.hints.missing)
        for batch in column.batches():
            if bare := style != "comma" and _bare_numbers(batch):
                numbers.values.extend(bare)
            else:
                cells.read(batch, numbers)
        numbers.unit = cells.unit or ""
        _sort_out(numbers)
        return numbers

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
            votes["." if "," not in cell else "price" if _is_price(cell) else ","] += 1
            continue
        readers = [style for style in STYLES if quantity(cell, style)]
        votes.update(readers if len(readers) == 1 else ())
        words += not readers and not is_marker(cell)
        if max(votes["point"], votes["comma"], words - votes.total()) >= STYLE_VOTES:
            break
    return votes if votes.total() > words else Counter()


def _is_price(cell: str) -> bool:
    found = any_quantity(cell)
    return found is not None and found.unit not in ("", "%") and not found.is_worded


def _bare_numbers(batch: list[Any]) -> list[float] | None:
    """All cells at once, where each is a plain number. That is many times quicker."""
    with suppress(TypeError, ValueError):
        if _BARE.fullmatch("".join(batch)):
            numbers = list(map(float, batch))
            return numbers if -MAX_VALUE <= min(numbers) <= max(numbers) <= MAX_VALUE else None
    return None


class _CellReader:
    def __init__(self, column: Column, style: Style, sentinels: Iterable[str]) -> None:
        self._column, self._style = column, style
        self._marks = {float(found.plain) for found in map(any_quantity, sentinels) if found}
        self.unit: str | None = None

    def read(self, batch: list[Any], numbers: Numbers) -> None:
        texts = dict.fromkeys(cell for cell in batch if type(cell) is str)
        bounds = {text: end[1] or end[2] for text in texts if (end := _BOUND.fullmatch(text))}
        known = {text: self._number(bounds.get(text, text)) for text in texts}
        for cell in batch:
            number = known[cell] if type(cell) is str else as_number(cell)
            is_stray = number is None and not is_missing(cell)
            if is_stray or (type(cell) is str and cell in bounds):
                tally = numbers.strays if is_stray else numbers.bounds
                word = str(cell) if len(tally) < MAX_WORDS else next(iter(tally))
                tally[word] += 1
                numbers.first_rows.setdefault(word, len(numbers.values))
            numbers.values.append(math.nan if number is None or number in self._marks else number)

    def _number(self, cell: str) -> float | None:
        plain = as_number(cell)
        if plain is not None and (self._style == "point" or "." not in cell):
            return plain
        found = quantity(cell, self._style)
        if found is None:
            return plain
        return float(found.plain) if not found.unit or self._is_own_unit(found) else None

    def _is_own_unit(self, found: Quantity) -> bool:
        """The column's unit is a word that nearly all its numbers have, or else a currency."""
        if self.unit is None:
            self.unit = _usual_unit(self._column.sample)
        if not self.unit and not found.is_worded and found.unit != "%":
            self.unit = found.unit
        return unit_key(found.unit) == unit_key(self.unit)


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


def _sort_out(numbers: Numbers) -> None:
    """Marks like "-" are missing, and so are a few other words, or a few cells in another unit.

    A cell with digits may be a mistyped number or a code, which is not for a reader to discard.
    """
    strays = numbers.strays
    marks = [cell for cell in strays if is_marker(cell)]
    others = [cell for cell in strays if not is_marker(cell) and not _holds_digits(cell, numbers)]
    count = sum(strays[cell] for cell in others)
    is_refrain = 0 < len(others) <= 3 and numbers.is_varied()
    for cell in marks + (others if others and (numbers.are_few(count) or is_refrain) else []):
        numbers.odd[cell] = strays.pop(cell)


def _holds_digits(cell: str, numbers: Numbers) -> bool:
    in_other_unit = numbers.unit and (found := any_quantity(cell)) and found.unit
    return not in_other_unit and (any(map(str.isdigit, cell)) or cell.startswith(("[", "{")))
