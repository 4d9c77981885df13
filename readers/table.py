"""What every format is read into: named columns of cells, as they are written."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, islice
from typing import Any, TypeVar

from gossip_learning.protocol.errors import InputError, listing, quoted, suggestion
from gossip_learning.protocol.per_peer import Flags
from gossip_learning.protocol.task.spellings import as_number, is_missing, loosely
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.limits import Limit
from gossip_learning.readers.packed import Column, OtherValues

T = TypeVar("T", bound=Sequence[Any] | Mapping[str, Any])

ROW_NAMES = "(row names)"
BATCH_ROWS = 1024
LINES_SHOWN = 5
BATCH_CELLS = 1 << 18
_DECIMAL_COMMA = re.compile(r",(?!\d{3}$)")


@dataclass
class Table:
    source: str
    hints: Hints = field(default_factory=Hints)
    expected: Expected = field(default_factory=Expected)
    format: str = ""
    # Without a header, columns are named by position: "1", "2", ...
    columns: dict[str, Column] = field(default_factory=dict)
    has_header: bool = True
    # Each row's place in the file, and what such a place is called.
    lines: "array[int]" = field(default_factory=lambda: array("I"))
    place: str = "line"
    # Where the format declares them: a column's kind ("number", "text", "date"), or its categories.
    declared: dict[str, str | list[str]] = field(default_factory=dict)
    # The label's column, where the format marks one.
    label: str | None = None
    # Whether 1.234 is a fraction if nothing else in the file decides.
    points_are_usual: bool = True
    may_have_totals: bool = True
    notes: list[str] = field(default_factory=list)
    limit: Limit = field(default_factory=Limit)
    _topics: set[tuple[str, str]] = field(default_factory=set, init=False)
    # For each remark on rows: its place among the notes, how many rows, and the first few.
    _remarks: dict[str, tuple[int, int, list[str]]] = field(default_factory=dict, init=False)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def add_rows(self, names: Sequence[str], rows: Iterable[tuple[int, Sequence[Any]]]) -> None:
        """Each with its line, and a cell for every name."""
        self.columns = {name: Column() for name in names}
        for lines, batch in _in_batches(rows):
            self.add(lines, dict(zip(names, zip(*batch, strict=True), strict=True)))

    def add_objects(self, objects: Iterable[tuple[int, dict[str, Any]]]) -> None:
        for lines, batch in _in_batches(objects):
            names = dict.fromkeys([*self.columns, *(name for row in batch for name in row)])
            self.limit.check_shape(len(self.lines) + len(lines), len(names))
            self.add(lines, {name: [row.get(name) for row in batch] for name in names})

    def add(self, lines: Sequence[int], cells: Mapping[str, Sequence[Any]]) -> None:
        """A batch of rows, by column. A new column is missing in the rows before."""
        self.limit.check_shape(len(self.lines) + len(lines), len(cells))
        for name, batch in cells.items():
            column = self.columns.setdefault(name, Column())
            while column.length < len(self.lines):
                column.extend([None] * min(len(self.lines) - column.length, BATCH_ROWS))
            column.extend(_without(self.hints.missing, batch) if self.hints.missing else batch)
        self.lines.extend(lines)

    def keep(self, is_kept: Sequence[bool]) -> None:
        for name, column in self.columns.items():
            self.columns[name], flags = Column(), iter(is_kept)
            for batch in column.batches():
                self.columns[name].extend([*compress(batch, flags)])
        self.lines = array("I", compress(self.lines, is_kept))

    def flatten(self, is_wanted: Callable[[str, Column], bool]) -> None:
        """A column of objects that `is_wanted` becomes `column.key` for each of their keys."""
        waiting, columns = list(self.columns.items())[::-1], {}
        while waiting:
            name, column = waiting.pop()
            if name in columns:
                raise InputError(f"{self.source}: two columns are named {quoted(name)}")
            if is_wanted(name, column) and column.sample and isinstance(column.sample[0], dict):
                inner = Table(self.source, limit=self.limit)
                inner.add_objects(self._objects(name, column))
                waiting += list(inner.columns.items())[::-1]
            else:
                columns[name] = column
        self.columns = columns

    def _objects(self, name: str, column: Column) -> Iterator[tuple[int, dict[str, Any]]]:
        for row, cell in enumerate(column):
            if not isinstance(cell, dict) and not is_missing(cell):
                raise self.error(row, f"column {quoted(name)} holds objects, but not here")
            entries = cell.items() if isinstance(cell, dict) else ()
            yield row, {f"{name}.{key}": value for key, value in entries}

    def find(self, column: str) -> str:
        if (name := resolve(column, self.names)) is not None:
            return name
        hint = suggestion(column, self.columns)
        if not self.has_header or column.isdecimal():
            hint = f"give a position from 1 to {len(self.columns)}"
        raise InputError(f"{self.source} has no column {quoted(column)}; {hint}")

    def at(self, row: int) -> str:
        return f"{self.place} {self.lines[row]}"

    def error(self, row: int, problem: str, advice: str = "") -> InputError:
        return InputError(f"{self.source}: {self.at(row)}: {problem}", advice)

    def mapped(self, name: str, read: Callable[[Any], Any]) -> OtherValues:
        """What `read` makes of each cell. Its errors get their place."""
        return self.columns[name].values.mapped(
            read, lambda row: f"{self.source}: {self.at(row)}: column {quoted(name)}"
        )

    def note(self, name: str, remark: str, topic: str = "") -> None:
        """Of the remarks on one topic, a column gets only the first."""
        if (name, topic or remark) not in self._topics:
            self._topics.add((name, topic or remark))
            self.notes.append(f"column {quoted(name)}: {remark}")

    def note_row(self, remark: str, line: int) -> None:
        """All rows with the same remark share one note."""
        place, count, lines = self._remarks.get(remark) or (len(self.notes), 0, [])
        lines = [*lines, str(line)][:LINES_SHOWN]
        self._remarks[remark] = place, count + 1, lines
        more = f" and {count + 1 - len(lines)} more" if count >= len(lines) else ""
        self.notes[place : place + 1] = [f"{remark}: {self.place} {', '.join(lines)}{more}"]

    def note_rows(self, remark: str, is_meant: Flags) -> None:
        for row in is_meant.nonzero()[0].tolist():
            self.note_row(remark, self.lines[row])

    def examples(self, cells: Iterable[Any]) -> str:
        """For a note, where it may show them."""
        return f" ({listing(map(quoted, cells), 4)})" if self.expected.quoting else ""


def positions(count: int) -> list[str]:
    return [str(position) for position in range(1, count + 1)]


def _in_batches(rows: Iterable[tuple[int, T]]) -> Iterator[tuple[Sequence[int], Sequence[T]]]:
    rest = iter(rows)
    for first in rest:
        more = min(BATCH_ROWS, max(BATCH_CELLS // (len(first[1]) + 1), 16)) - 1
        lines, batch = zip(first, *islice(rest, more), strict=True)
        yield lines, batch


def _without(sentinels: Sequence[str], cells: Iterable[Any]) -> list[Any]:
    """A sentinel that is a number is one in any spelling: -200 is also -200.0."""
    numbers = set(map(as_number, sentinels)) - {None}

    def kept(cell: Any) -> Any:
        if isinstance(cell, dict):
            return {key: kept(entry) for key, entry in cell.items()}
        if isinstance(cell, list):
            return list(map(kept, cell))
        pointed = _DECIMAL_COMMA.sub(".", cell) if isinstance(cell, str) and "," in cell else cell
        is_number = numbers and not isinstance(cell, bool) and as_number(pointed) in numbers
        return None if is_number or cell in sentinels else cell

    return list(map(kept, cells))


def resolve(text: str, names: Sequence[str]) -> str | None:
    """The name that `text` gives: as it is, by its position from 1, or in another case."""
    if text in names:
        return text
    numbered = (name for place, name in enumerate(names, 1) if str(place) == text.lstrip("0"))
    found = [*numbered] or [name for name in names if loosely(name) == loosely(text)]
    return found[0] if len(found) == 1 else None
