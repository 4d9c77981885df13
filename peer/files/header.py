"""Whether a table's first row names its columns, and what they are called."""

import re
from collections import Counter
from collections.abc import Collection

from gossip_learning.peer.files.numbers import looks_numeric
from gossip_learning.peer.files.table import ROW_NAMES
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.spellings import is_missing

SAMPLE_ROWS = 2000


def is_header(rows: list[list[str]], line: int, known: Collection[str]) -> bool:
    first, body = rows[0], rows[1:SAMPLE_ROWS]
    if any(cell in known and not cell.isdecimal() for cell in first):
        return True
    if not body and not known and not any(map(looks_numeric, first)):
        return True
    numbered = [cell for cell in first if cell]
    if len(numbered) > 3 and any(
        numbered == [str(start + i) for i in range(len(numbered))] for start in (0, 1)
    ):
        return True
    votes = Counter(_vote(cell, [row[i] for row in body]) for i, cell in enumerate(first))
    for_header, against = votes["name"] + votes["odd"], votes["value"]
    if for_header > against + (0 if votes["name"] else votes["repeated"]):
        return True
    if known and against > for_header:
        return False
    if not votes["name"] and (known or votes["repeated"] or (against and not votes["odd"])):
        return False
    if not for_header and any(map(looks_numeric, first)):
        return False
    raise InputError(f"cannot tell whether line {line} is a header", "give --header or --no-header")


def _vote(cell: str, below: list[str]) -> str:
    """What one cell of the first row looks like, given its column."""
    values = [value for value in below if not is_missing(value)]
    if is_missing(cell) or not values:
        return "none"
    sample = values[:100]
    if sum(map(looks_numeric, sample)) >= 0.9 * len(sample):
        return "value" if looks_numeric(cell) else "name"
    counts = Counter(values)
    if counts[cell] > 1 or (counts[cell] and 2 * len(counts) <= len(values)):
        return "repeated"
    # The only one of its kind above a column of a few categories.
    return "odd" if 3 * len(counts) <= len(values) else "none"


def column_names(header: list[str], line: int) -> list[str]:
    names = [" ".join(name.split()) for name in header]
    if re.fullmatch(r"|Unnamed: 0", names[0]):
        names[0] = ROW_NAMES
    names = [name or f"column {position}" for position, name in enumerate(names, 1)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"line {line}: {count} columns are named {quoted(name)}; rename them")
    return names
