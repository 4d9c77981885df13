"""A table's columns as the values of a task's features and label, with a note on each guess."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from gossip_learning.protocol.errors import InputError, counted, listing, quoted, suggestion
from gossip_learning.protocol.task.columns import columns_for
from gossip_learning.protocol.task.schema import Category, Feature, Label, Number, Sparse, Text
from gossip_learning.protocol.task.spellings import Finder, Scalar, as_number, is_missing, spelling
from gossip_learning.readers.cells import any_quantity, is_marker, quantity
from gossip_learning.readers.formats import svmlight
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.packed import OtherValues, Values
from gossip_learning.readers.table import Table

# The units that a category loses. Any more would move it to another bucket of an existing task.
_SHED = frozenset({"", *"$€£¥%"})


class ValueReader:
    def __init__(self, table: Table, takes_slips: bool = False) -> None:
        self.table, self._takes_slips = table, takes_slips
        self.numbers = NumberReader(table)
        self.units = self.numbers.units

    def feature(self, feature: Feature, name: str) -> Values:
        if isinstance(feature, Number):
            return self.numbers.read(name)
        if isinstance(feature, Category):
            return OtherValues(self._categories(name, feature.values or ()))
        if isinstance(feature, Text):
            return OtherValues(self.scalars(name))
        return OtherValues(self._vectors(feature, name))

    def entries(self, name: str) -> Values:
        """One entry of a vector. Plain numbers stay as they are written, as peers have them."""
        numbers, cells = self.numbers.read(name), enumerate(self.table.columns[name])
        return OtherValues(c if as_number(c) == numbers[row] else numbers[row] for row, c in cells)

    def label(self, label: Label, name: str) -> Values:
        """None where a row has no label."""
        if not label.classes:
            return self.numbers.read(name)
        return OtherValues(self._classes(name, label.classes))

    def scalars(self, name: str) -> Iterator[Any]:
        for row, cell in enumerate(self.table.columns[name]):
            if isinstance(cell, dict | list):
                raise self.table.error(row, f"column {quoted(name)} holds a list or an object")
            yield cell

    def plain(self, name: str) -> Callable[[Any], Any]:
        """Respells the categories of a numeric column as a task lists them: "1,5" is "1.5"."""
        sample = self.table.columns[name].sample
        found = [q for q in map(any_quantity, sample) if q and q.unit in _SHED and not q.is_worded]
        units = {number.unit for number in found} | {""}
        is_numeric = 2 * len(found) > len(sample) and len(units) <= 2
        style = self.numbers.style(name) if is_numeric else None

        def respelt(cell: Any) -> Any:
            number = quantity(cell, style) if style and isinstance(cell, str) else None
            if number is None or number.is_worded or number.unit not in units:
                return cell
            if number.unit:
                self.table.note(name, f"read as numbers without {number.unit}", topic="unit")
            return number.plain

        return respelt

    def _matched(self, name: str, listed: Sequence[Scalar]) -> Iterator[tuple[Any, int | None]]:
        """Each cell in the spelling that the task knows, and its place in the list."""
        find, plain = Finder(listed).position, self.plain(name)
        matches: dict[Any, Scalar] = {}

        @lru_cache(4096, typed=True)
        def match(cell: Any) -> tuple[Any, int | None]:
            if cell is not None and (place := find(cell)) is not None:
                if spelling(cell) == spelling(listed[place]):
                    return cell, place
                matches[cell] = listed[place]
                return listed[place], place
            if is_missing(cell):
                return None, None
            if (place := find(plain(cell))) is not None or not listed:
                return plain(cell), place
            return cell, None

        yield from map(match, self.scalars(name))
        if matches:
            which = counted(len(matches), "spelling") + self.table.examples(matches)
            known = listing(map(quoted, dict.fromkeys(matches.values())), 4)
            remark = f"matched {which} to {known}, ignoring case, width and a final full stop"
            self.table.note(name, remark, topic="spellings")

    def _categories(self, name: str, listed: Sequence[Scalar]) -> Iterator[Any]:
        """An unlisted one may be a new category, which is fine, or a misspelt one."""
        remark = f"column {quoted(name)}: a category that the task does not list counts as missing"
        finder = Finder(() if self._takes_slips else listed)
        refuse_near_miss = lru_cache(4096)(finder.refuse_near_miss)
        for row, (cell, place) in enumerate(self._matched(name, listed)):
            if listed and cell is not None and place is None:
                try:
                    refuse_near_miss(cell)
                except InputError as error:
                    advice = "if it is another, list it in the task, or give it with --missing"
                    raise self.table.error(row, f"column {quoted(name)}: {error}", advice) from None
                self.table.note_row(remark, self.table.lines[row])
            yield cell

    def _classes(self, name: str, classes: Sequence[Scalar]) -> Iterator[Scalar | None]:
        table = self.table
        numbered = {as_number(value) for value in classes}
        zero_is_unlabelled = table.format == svmlight.FORMAT and numbered == {-1, 1}
        for row, (cell, place) in enumerate(self._matched(name, classes)):
            if place is None and cell is not None:
                if zero_is_unlabelled and as_number(cell) == 0:
                    table.note(name, svmlight.UNLABELLED)
                elif None not in numbered and is_marker(cell):
                    table.note(name, f"a mark among numbers{table.examples([cell])} is missing")
                else:
                    hint = suggestion(str(cell), map(spelling, classes))
                    raise table.error(row, f"unknown label; {hint}")
            yield None if place is None else classes[place]

    def _vectors(self, feature: Feature, name: str) -> Iterator[Any]:
        check = columns_for(feature, unit_length=False).read
        for row, cell in enumerate(self.table.columns[name]):
            if isinstance(feature, Sparse) and is_tags(cell):
                cell = dict.fromkeys(cell, 1)
            try:
                check(cell)
            except InputError as error:
                raise self.table.error(row, f"column {quoted(name)}: {error}") from None
            yield cell


def is_tags(cell: Any) -> bool:
    """Whether it is a list of words, each of which becomes an entry of 1 in a sparse vector."""
    is_worded = isinstance(cell, list) and all(isinstance(tag, str) for tag in cell)
    return is_worded and not are_numbers(cell)


def are_numbers(values: Iterable[Any]) -> bool:
    """Missing ones count as numbers."""
    return all(as_number(value) is not None or is_missing(value) for value in values)
