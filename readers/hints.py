"""What a reader knows of a file before it opens it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

from annotated_types import Interval

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import loosely
from gossip_learning.readers.cells import Style

Order = Literal["dmy", "mdy", "ymd"]
SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|"}


@dataclass(frozen=True)
class Hints:
    """What the user may state where a file is ambiguous. Each is a flag, with this help."""

    encoding: str | None = None
    """The file's encoding, if not Unicode."""
    header: bool | None = None
    """Whether the first row names the columns."""
    decimal: Style | None = None
    """The decimal mark, where 1,234 could be either."""
    missing: tuple[str, ...] = ()
    """A further spelling of a missing value."""
    separator: str | None = None
    """What is between cells: any text, tab, or space for any run."""
    skip_lines: Annotated[int, Interval(ge=0, le=1 << 24)] = 0
    """Lines above the table."""
    sheet: str | None = None
    """A workbook's sheet: its name, or position from 1."""
    date_order: Order | None = None
    """Of day, month and year, where 03/04/2024 could be either."""
    totals: Literal["drop", "keep"] | None = None
    """What to do with rows that are sums of other rows; as a rule they are dropped."""

    def __post_init__(self) -> None:
        if (text := self.separator) is None:
            return
        if not text or set(text) & set('"\r\n'):
            raise InputError("--separator takes tab, space, or text without a quote or line break")
        object.__setattr__(self, "separator", SEPARATORS.get(text.lower(), text))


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
