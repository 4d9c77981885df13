"""Users' text in a CSV file."""

from gossip_learning.protocol.errors import printable
from gossip_learning.protocol.task.spellings import as_number


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    cell = printable(cell)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and as_number(cell) is None
    return "'" * is_formula + cell
