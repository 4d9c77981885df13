"""Whether a row names the columns below it, and what they are called."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.spellings import is_missing
from gossip_learning.readers.cells import any_quantity, is_marker, looks_numeric
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.table import ROW_NAMES

Rows = Sequence[Sequence[str]]

NUMERIC_SAMPLE = 50
# Consecutive numbers are names if the rows below make them less likely than this.
MAX_CHANCE = 0.03
_SERIAL_NAME = re.compile(r"[a-z]\.?\d+|(col(umn)?|var|field|unnamed:)[ _]?\d+.*", re.IGNORECASE)
# What a further header row holds in place of names.
_UNIT_OR_TYPE = re.compile(
    r"\W*|[(\[].*[)\]]|.{0,4}[/°%$€£].{0,4}|[kmcµn]?[gmlswv]|k?hz|k?pa|kwh?|lbs?|ft|in|h|min|sec"
    r"|ppm|ppb|usd|eur|years|months|weeks|days|hours|minutes|seconds|inches|feet|miles|mph"
    r"|met(er|re)s|knots|deg ?[cf]?|degrees|percent|points|units?"
    r"|numeric|number|continuous|discrete|nominal|class|meta|string|text|int\d*|integer|float\d*|real|[cd]",
    re.IGNORECASE,
)


def is_header(first: Sequence[str], body: Rows, expected: Expected) -> bool | None:
    """None if it cannot be told."""
    votes = _votes(first, body)
    known = sum(map(expected.has, first))
    if known > max(sum(map(looks_numeric, first)) if not votes["name"] else 0, votes["repeated"]):
        return True
    if not body and not expected.names and not any(map(looks_numeric, first)):
        return True
    for_header, against = votes["name"] + votes["odd"], votes["value"]
    if for_header > against if votes["name"] else for_header > votes["repeated"] and not against:
        return True
    if expected.names and against > for_header and not known:
        return False
    if not votes["name"] and (expected.names or votes["repeated"] or (against and not for_header)):
        return False
    if not for_header and any(map(looks_numeric, first)):
        return False
    # pandas and R leave the corner above their row names blank.
    corners = _column(body, 0)
    return True if not first[0] and "" not in corners and len(set(corners)) == len(body) else None


def is_further_header(row: Sequence[str], body: Rows, expected: Expected) -> bool | None:
    """With a header above it, a row needs more than one word among numbers. None for just one."""
    filled = [cell for cell in row if not is_marker(cell)]
    if any(map(looks_numeric, filled)) or (filled and all(map(any_quantity, filled))):
        return False
    votes, known = _votes(row, body), sum(map(expected.has, row))
    if votes["value"] or votes["repeated"]:
        return False
    if 2 * known > len(row) or not votes["name"]:
        return 2 * known > len(row)
    units = [cell for cell in filled if _UNIT_OR_TYPE.fullmatch(cell)]
    if known or (2 * len(units) > len(filled) and len(set(units)) > expected.cases):
        return True
    return not expected.cases and (votes["name"] > 1 or None)


def may_be_units(row: Sequence[str], body: Rows) -> bool:
    """Whether it has nothing but signs such as "kg" or "-", each the only one above numbers."""

    def is_unit(cell: str, below: list[str]) -> bool:
        is_sign = len(cell) < 8 and _UNIT_OR_TYPE.fullmatch(cell) and not any_quantity(cell)
        return bool(is_sign and cell not in below and holds_numbers(below))

    filled = {place: cell for place, cell in enumerate(row) if not is_missing(cell)}
    return bool(filled) and all(is_unit(cell, _column(body, n)) for n, cell in filled.items())


def is_row_of(row: Sequence[str], body: Rows) -> bool:
    """Whether any of its cells is like those below it."""
    votes = _votes(row, body)
    is_as_long = bool(body) and len(row) == len(body[0])
    return is_as_long and votes["value"] + votes["repeated"] > votes["name"]


def counts_columns(row: Sequence[str], body: Rows) -> bool:
    """Whether it is like pandas' `,0,1,2` or a run of years, which would be freak rows of data."""
    places = [place for place, cell in enumerate(row) if looks_numeric(cell)]
    if not body or not places or not all(re.fullmatch(r"\d{1,6}", row[p]) for p in places):
        return False
    start = int(row[places[0]])
    if list(row[places[0] : places[-1] + 1]) != [str(start + step) for step in range(len(places))]:
        return False
    if len(places) < (2 if start == 0 else 3 if start >= 1800 else 4):
        return False
    words = ["" if place in places else cell for place, cell in enumerate(row)]
    if _votes(words, body)["repeated"]:
        return False
    if not row[0] and all(_column(body, 0)):
        return True
    # A column that goes on counting is an index, in which any value is rare.
    places = [place for place in places if place or list(body[0][:1]) != [str(start + 1)]]
    seen = (_column(body, place).count(row[place]) for place in places)
    return math.prod((times + 0.5) / (len(body) + 1) for times in seen) < MAX_CHANCE


def quality(row: Sequence[str], width: int, expected: Expected) -> tuple[float, ...]:
    """Of several header rows, the best names the columns."""
    names = {name for name in row if not _UNIT_OR_TYPE.fullmatch(name)}
    telling = {name for name in names if not _SERIAL_NAME.fullmatch(name)}
    return (
        len(row) == width,
        sum(map(expected.has, row)),
        2 * len(names) >= len(row),
        len(set(row[1:]) - {""}),
        2 * len(telling) >= len(row),
    )


def holds_numbers(cells: Sequence[str]) -> bool | None:
    """True if nearly all are numbers, False if none is, and None for a mixture or no values."""
    values = [cell for cell in cells[: 4 * NUMERIC_SAMPLE] if not is_marker(cell)][:NUMERIC_SAMPLE]
    found = filter(None, map(any_quantity, values))
    units = Counter(number.unit if number.is_worded else "" for number in found)
    if values and not units:
        return False
    others = len(values) - max(units.values(), default=-1)
    return True if others <= max(0.1 * len(values), len(values) > 4) else None


def column_names(header: Sequence[str], place: str) -> list[str]:
    names = [" ".join(name.split()) for name in header]
    if re.fullmatch(r"|Unnamed: 0|__index_level_0__", names[0]):
        names[0] = ROW_NAMES
    names = [name or f"column {position}" for position, name in enumerate(names, 1)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{place}: {count} columns are named {quoted(name)}; rename them")
    return names


def _column(body: Rows, place: int) -> list[str]:
    return [row[place] for row in body if place < len(row)]


def _votes(row: Sequence[str], body: Rows) -> Counter[str]:
    return Counter(_vote(cell, _column(body, place)) for place, cell in enumerate(row))


def _vote(cell: str, below: list[str]) -> str:
    """What one cell looks like, given its column."""
    values = [value for value in below if value]
    if is_marker(cell) or not values:
        return "none"
    if holds_numbers(values):
        worded = any_quantity(cell) and not any(map(looks_numeric, values[:NUMERIC_SAMPLE]))
        return "value" if looks_numeric(cell) or worded else "name"
    counts = Counter(values)
    if counts[cell] > 1 or (counts[cell] and 2 * len(counts) <= len(values)):
        return "repeated"
    # The only one of its kind: above a few categories, or without a digit above dates and codes.
    digits = [any(map(str.isdigit, value)) for value in [cell, *values[:NUMERIC_SAMPLE]]]
    alone = len(values) > 2 and not digits[0] and all(digits[1:])
    return "odd" if alone or 3 * len(counts) <= len(values) else "none"
