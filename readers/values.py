"""A table's columns as the values of a task's features and label, with a note on each guess."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

from gossip_learning.protocol.errors import InputError, counted, listing, quoted, suggestion
from gossip_learning.protocol.task import schema
from gossip_learning.protocol.task.columns import columns_for
from gossip_learning.protocol.task.spellings import Finder, Scalar, as_number, is_missing, spelling
from gossip_learning.readers.cells import any_quantity, is_marker, quantity
from gossip_learning.readers.formats import svmlight
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.packed import OtherValues, Values
from gossip_learning.readers.table import Table
from gossip_learning.readers.times import read_times
from gossip_learning.readers.totals import leave_out_totals

# The units that a category loses. Any more would move it to another bucket of an existing task.
_SHED = frozenset({"", *"$€£¥%"})


class ValueReader:
    """It first takes the totals out of the table."""

    def __init__(self, table: Table, takes_slips: bool = False) -> None:
        self.table, self._takes_slips = table, takes_slips
        self.numbers = NumberReader(table)
        self.had_totals = leave_out_totals(table, self.numbers)
        if self.had_totals:
            self.numbers = NumberReader(table)
        self.times = cache(partial(read_times, table))
        self.units = self.numbers.units

    def feature(self, feature: schema.Feature, name: str) -> Values:
        if isinstance(feature, schema.Number):
            return self.numbers.read(name, feature.unit)
        if isinstance(feature, schema.Time):
            return self.times(name)
        if isinstance(feature, schema.Category):
            return self._categories(name, feature.values or ())
        if isinstance(feature, schema.Text):
            return self.scalars(name)
        return self._vectors(feature, name)

    def entries(self, name: str) -> Values:
        """One entry of a vector. Plain numbers stay as they are written, as peers have them."""
        numbers, cells = self.numbers.read(name), enumerate(self.table.columns[name])
        return OtherValues.of([c if as_number(c) == numbers[n] else numbers[n]] for n, c in cells)

    def label(self, label: schema.Label, name: str) -> Values:
        """None where a row has no label."""
        if not label.classes:
            return self.numbers.read(name, label.unit)
        return self._classes(name, label.classes)

    def scalars(self, name: str) -> OtherValues:
        values = self.table.columns[name].values
        if (is_nested := values.is_nested()).any():
            row = int(is_nested.argmax())
            raise self.table.error(row, f"column {quoted(name)} holds a list or an object")
        return values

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
                self.table.note(name, f"read as numbers without {number.unit}")
            return number.plain

        return respelt

    def _matched(
        self, name: str, listed: Sequence[Scalar], unlisted: Callable[[Any], Any]
    ) -> OtherValues:
        """Each cell as the task lists it, or else what `unlisted` makes of it."""
        find, plain = Finder(listed).position, self.plain(name)
        matches: dict[Any, Scalar] = {}

        def match(cell: Any) -> Any:
            if cell is not None and (place := find(cell)) is not None:
                is_same = spelling(cell) == spelling(listed[place])
                return cell if is_same else matches.setdefault(cell, listed[place])
            if is_missing(cell):
                return None
            return plain(cell) if not listed or find(plain(cell)) is not None else unlisted(cell)

        self.scalars(name)
        values = self.table.mapped(name, match)
        if matches:
            which = counted(len(matches), "spelling") + self.table.examples(matches)
            known = listing(map(quoted, dict.fromkeys(matches.values())), 4)
            remark = f"matched {which} to {known}, ignoring case, width and a final full stop"
            self.table.note(name, remark, topic="spellings")
        return values

    def _categories(self, name: str, listed: Sequence[Scalar]) -> OtherValues:
        """An unlisted one may be a new category, which is fine, or a misspelt one."""
        finder, others = Finder(() if self._takes_slips else listed), set()

        def unlisted(cell: Any) -> Any:
            try:
                finder.refuse_near_miss(cell)
            except InputError as error:
                advice = "if it is another, list it in the task, or give it with --missing"
                raise InputError(error.problem, advice) from None
            others.add(cell)
            return cell

        values = self._matched(name, listed, unlisted)
        remark = f"column {quoted(name)}: a category that the task does not list counts as missing"
        self.table.note_rows(remark, values.where(others.__contains__))
        return values

    def _classes(self, name: str, classes: Sequence[Scalar]) -> OtherValues:
        table, find = self.table, Finder(classes).position
        numbered = {as_number(value) for value in classes}

        def unlisted(cell: Any) -> None:
            if table.format == svmlight.FORMAT and numbered == {-1, 1} and as_number(cell) == 0:
                table.note(name, svmlight.UNLABELLED)
            elif None not in numbered and is_marker(cell):
                table.note(name, f"a mark among numbers{table.examples([cell])} is missing")
            else:
                raise InputError(f"unknown label; {suggestion(str(cell), map(spelling, classes))}")

        def listed(cell: Any) -> Scalar | None:
            return None if cell is None or (place := find(cell)) is None else classes[place]

        return self._matched(name, classes, unlisted).mapped(listed, table.at)

    def _vectors(self, feature: schema.Feature, name: str) -> OtherValues:
        check = columns_for(feature, unit_length=False).read

        def checked(cell: Any) -> Any:
            if isinstance(feature, schema.Sparse) and is_tags(cell):
                cell = dict.fromkeys(cell, 1)
            check(cell)
            return cell

        return self.table.mapped(name, checked)


def is_tags(cell: Any) -> bool:
    """Whether it is a list of words, each of which becomes an entry of 1 in a sparse vector."""
    is_worded = isinstance(cell, list) and all(isinstance(tag, str) for tag in cell)
    return is_worded and not are_numbers(cell)


def are_numbers(values: Iterable[Any]) -> bool:
    """Missing ones count as numbers."""
    return all(as_number(value) is not None or is_missing(value) for value in values)
