"""A column's cells, parsed once for every step that asks what they are."""

import math
import re
from array import array
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gossip_learning.protocol.learning.model import Floats
from gossip_learning.protocol.task.spellings import as_number, is_missing

T = TypeVar("T")

# Any line but a bare decimal that is too short to exceed the limit on numbers.
_NOT_DECIMAL = re.compile(r"^(?![+-]?\d{1,29}+(?:\.\d{0,400}+)?+$).*", re.ASCII | re.MULTILINE)


class Column:
    """Each cell is a number, a gap, or a word."""

    def __init__(self, cells: list[Any]) -> None:
        self.cells = cells
        # What `as_number` makes of each cell, with NaN for None.
        self.numbers = _decimals(cells)
        # The rows whose cell is missing.
        self.gaps: set[int] = set()
        self.words: list[Any] = []
        read = once_per_text(lambda cell: (as_number(cell), is_missing(cell)))
        for row in [row for row, number in enumerate(self.numbers) if math.isnan(number)]:
            number, missing = read(cells[row])
            if number is not None:
                self.numbers[row] = number
            elif missing:
                self.gaps.add(row)
            else:
                self.words.append(cells[row])

    def filled(self) -> list[Any]:
        if not self.gaps:
            return self.cells
        return [cell for row, cell in enumerate(self.cells) if row not in self.gaps]

    def known_numbers(self) -> Floats:
        numbers: Floats = np.array(self.numbers)
        return numbers[~np.isnan(numbers)]

    def is_nested(self) -> bool:
        """Whether any cell is a list or an object."""
        return not {list, dict}.isdisjoint(map(type, self.words))


def once_per_text(read: Callable[[Any], T]) -> Callable[[Any], T]:
    """Most columns repeat a few texts. Other cells may not hash, or be equal like 1 and True."""
    known: dict[str, T] = {}

    def remembering(cell: Any) -> T:
        if not isinstance(cell, str):
            return read(cell)
        if cell not in known:
            known[cell] = read(cell)
        return known[cell]

    return remembering


def _decimals(cells: list[Any]) -> "array[float]":
    """The cells that are bare decimals, else NaN. One search is far quicker than one for each."""
    lines = [cell if isinstance(cell, str) and "\n" not in cell else "" for cell in cells]
    decimals = _NOT_DECIMAL.sub("nan", "\n".join(lines)).split("\n") if cells else []
    return array("d", map(float, decimals))
