"""What a reader knows of a file before it opens it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from gossip_learning.protocol.task.spellings import loosely
from gossip_learning.readers.cells import Style


@dataclass(frozen=True)
class Hints:
    """What the user may state where a file is ambiguous."""

    encoding: str | None = None
    header: bool | None = None
    decimal: Style | None = None
    # Further spellings of a missing value.
    missing: tuple[str, ...] = ()
    separator: str | None = None
    skip_lines: int = 0
    # A name, or a position from 1.
    sheet: str | None = None


@dataclass(frozen=True)
class Expected:
    """What a task, or the training file, says of it."""

    # Names that a header may hold, and those of them whose cells are lists or objects.
    names: Collection[str] = ()
    nested: Collection[str] = ()
    # How many columns it may have without a header.
    widths: Collection[int] = ()
    # Whether each row needs an answer, so that even a blank one counts.
    cases: bool = False
    # Whether notes may quote cells. A daemon's end up in its log.
    quoting: bool = False

    def has(self, cell: str) -> bool:
        """Columns that are named by position prove no header."""
        return not cell.isdecimal() and (cell in self.names or loosely(cell) in self._loosely)

    @cached_property
    def _loosely(self) -> set[str]:
        return {loosely(name) for name in self.names if len(name) > 1 and not name.isdecimal()}
