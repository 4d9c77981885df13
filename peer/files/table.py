"""What every format is read into."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from gossip_learning.peer.files.column import Column
from gossip_learning.protocol.errors import InputError, quoted, suggestion

ROW_NAMES = "(row names)"


@dataclass(frozen=True)
class Hints:
    """What the user may state where a file is ambiguous."""

    encoding: str | None = None
    header: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    # Further spellings of a missing value.
    missing: tuple[str, ...] = ()


@dataclass
class Table:
    """Once it is filled, cells change only through its methods, so that `parsed` stays true."""

    format: str
    # Without a header, columns are named by position: "1", "2", ...
    names: list[str]
    rows: list[list[Any]]
    lines: list[int]
    has_header: bool = True
    # Where the format declares them: a column's kind ("number", "text", "date"), or its categories.
    declared: dict[str, str | list[str]] = field(default_factory=dict)
    # The label's column, where the format marks one.
    label: str | None = None
    source: str = ""
    notes: list[str] = field(default_factory=list)
    _parsed: dict[str, Column] = field(default_factory=dict, init=False, repr=False, compare=False)

    def column(self, name: str) -> list[Any]:
        position = self.names.index(name)
        return [row[position] for row in self.rows]

    def parsed(self, name: str) -> Column:
        if name not in self._parsed:
            self._parsed[name] = Column(self.column(name))
        return self._parsed[name]

    def find(self, column: str) -> str:
        """The name of a column that is given by name, or by position from 1."""
        if column in self.names:
            return column
        if column.isdecimal() and 1 <= int(column[:9]) <= len(self.names):
            return self.names[int(column) - 1]
        hint = suggestion(column, self.names)
        if not self.has_header or column.isdecimal():
            hint = f"give a position from 1 to {len(self.names)}"
        raise InputError(f"{self.source} has no column {quoted(column)}; {hint}")

    def mark_missing(self, spellings: Collection[str]) -> None:
        for row in self.rows if spellings else ():
            row[:] = [None if isinstance(cell, str) and cell in spellings else cell for cell in row]
            self._parsed.clear()

    def respell(self, name: str, spellings: Mapping[str, str]) -> None:
        position = self.names.index(name)
        for row in self.rows:
            row[position] = spellings.get(row[position], row[position])
        self._parsed.pop(name, None)

    def release_cells(self) -> None:
        self.rows, self._parsed = [], {}

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.source}: line {self.lines[row]}: {problem}")


def positions(count: int) -> list[str]:
    return [str(position) for position in range(1, count + 1)]
