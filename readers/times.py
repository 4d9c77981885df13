"""A column of dates or times, in any usual spelling, as ISO 8601 without offsets."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any, get_args

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.spellings import is_missing
from gossip_learning.protocol.task.times import read_time
from gossip_learning.readers.cells import MAX_LENGTH, any_quantity, is_marker
from gossip_learning.readers.hints import Order
from gossip_learning.readers.packed import OtherValues
from gossip_learning.readers.table import Table

Moment = tuple[date | None, time | None]

ORDERS: tuple[Order, ...] = get_args(Order)
_ADVICE = "correct it, or give its spelling with --missing"
# Three numbers whose order only their column can tell.
_UNORDERED = re.compile(r"(?<![\d.:/-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d/-]|\.\d)")
_CLOCK = re.compile(
    r"(?<![\d+])(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?=\s?[ap]\.?m))\s?(?:([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
# The parser would take nearly any digits for a date, such as "10-14" and "1.2.3".
_DATED = re.compile(
    r"(?<![\d.-])(\d{4}([-/.]) ?\d\d?\2 ?\d\d?(?![\d-]|\.\d)"
    r"|(19|20)\d\d[01]\d[0-3]\d(T?\d{4}(\d\d)?)?\b)"
    r"|^((19|20)\d\d[-/]\d\d|\d\d/(19|20)\d\d)$|(?i:[a-z]{3}).*\d|\d.*(?i:[a-z]{3})"
)
# A spreadsheet counts days from the first, and Unix time counts seconds from the second.
_SHEET_ZERO, _UNIX_ZERO = datetime(1899, 12, 30), datetime(1970, 1, 1)


def moment(cell: Any, order: Order) -> Moment | None:
    if len(str(cell)) > MAX_LENGTH:
        return None
    text = re.sub(r"[ \[][A-Z][a-z]+/[\w/]+\]?$", "", str(cell))  # a zone such as Europe/Oslo
    if not (found := _CLOCK.search(text)):
        return _dated(text, order)
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    hour = hour % 12 + 12 * (found[4] in "pP") if found[4] and hour <= 12 else hour
    before, after = re.sub(r"(?<=\d)[T:]$", "", text[: found.start()]), text[found.end() :]
    if hour > 24 or minute > 59 or second > 60 or (hour == 24 and minute + second):
        return None
    clock = time(hour % 24, minute, min(second, 59))
    if not before and re.fullmatch(r"\s?(Z|[A-Z]{2,3}[TC])?([+-]\d\d:?\d\d|\+\d\d)?", after):
        return None, clock
    # Without its clock a cell recurs, and so is parsed once.
    day, _ = _dated(f"{before} 00:00:00 {after}", order) or (None, None)
    return (day + timedelta(hour == 24 and day < date.max), clock) if day else None


@lru_cache(1 << 14)
def _dated(text: str, order: Order) -> Moment | None:
    def ordered(found: re.Match[str]) -> str:
        parts = dict(zip(order, found.group(1, 3, 4), strict=True))
        return f"{_in_full(int(parts['y']))}-{parts['m']}-{parts['d']}"

    text = re.sub(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3 ", text).strip()
    text = re.sub(r"^([A-Za-z]{3})-(\d\d)$", r"1-\1-\2", text)  # a spreadsheet's month
    if _DATED.search(text := _UNORDERED.sub(ordered, text)):
        from dateutil import parser  # late, since most files have no dates

        with suppress(ValueError, OverflowError):
            at = parser.parse(text, default=datetime(4, 1, 1), ignoretz=True)
            year = at.year if str(at.year) in text else _in_full(at.year % 100)
            clock = at.time() if at.time() != time() else None
            return (at.date().replace(year), clock) if at.year > 999 else None
    return None


def _in_full(year: int) -> int:
    return year if year > 99 else year + (1900 if year > 68 else 2000)


def read_times(table: Table, name: str) -> OtherValues:
    """In a column that has times, a date alone is its midnight, since spreadsheets write it so."""
    column, order = table.columns[name], _order(table, name)
    midnight = time() if any(":" in str(cell) for cell in column.values.different()) else None
    words: set[str] = set()

    def spelt(cell: Any) -> str | None:
        try:
            day, clock = read_time(text := str(cell))
        except InputError:
            day, clock = moment(text, order) or _counted(table, name, text) or (None, None)
        if day and (clock := clock or midnight):
            return datetime.combine(day, clock).isoformat()[:19]
        if not (day or clock or is_missing(cell)):
            if re.search("[1-9]", text) and not is_marker(cell):
                raise InputError(f"expected a date or a time{table.examples([cell])}", _ADVICE)
            words.add(text)
        return day.isoformat() if day else clock.isoformat()[:8] if clock else None

    values = table.mapped(name, spelt)
    if words:
        is_word = column.values.where(lambda cell: str(cell) in words)
        if values.is_blank().all() and not all(map(is_marker, words)):
            raise table.error(int(is_word.argmax()), f"column {quoted(name)} holds no dates")
        table.note_rows(f"column {quoted(name)}: no date, so read as missing", is_word)
    return values


def _counted(table: Table, name: str, cell: str) -> Moment | None:
    """A number, by its size. OpenDocument's times of day have become seconds."""
    number = float(found.plain) if (found := any_quantity(cell)) and not found.unit else -1
    if table.format.startswith("OpenDocument"):
        return (None, (_UNIX_ZERO + timedelta(0, number)).time()) if 0 <= number < 86_400 else None
    if 1e4 <= number < 1e5:
        table.note(name, "numbers are read as a spreadsheet's dates")
        at = _SHEET_ZERO + timedelta(seconds=round(number * 86_400))
        return at.date(), None if cell.isdecimal() else at.time()
    if not 1e8 <= number < 1e19:
        return None
    table.note(name, "numbers are read as Unix times, in UTC")
    at = _UNIX_ZERO + timedelta(0, next(s for n in range(4) if (s := number / 1000**n) < 1e11))
    return at.date(), at.time()


def _order(table: Table, name: str) -> Order:
    """The one that reads the most cells. A wrong one also scatters years of two digits."""
    if table.hints.date_order:
        return table.hints.date_order
    searched = map(_UNORDERED.search, map(str, table.columns[name].values.different()))
    cells = sorted({found[0] for found in searched if found})
    days = {o: [found[0] for cell in cells if (found := _dated(cell, o))] for o in ORDERS}
    best = [order for order in ORDERS if len(days[order]) == max(map(len, days.values()))]
    years = [len({day.year for day in days[order] if day}) for order in best]
    best = [o for o, count in zip(best, years, strict=True) if o != "ymd" or count == min(years)]
    if all(days[order] == days[best[0]] for order in best):
        return best[0]
    row, cell = next((n, c) for n, c in enumerate(table.columns[name]) if _UNORDERED.search(str(c)))
    problem = f"the date{table.examples([cell])} in column {quoted(name)} reads in several ways"
    raise table.error(row, problem, "give " + " or ".join(f"--date-order {o}" for o in best))
