"""What is known of one column's values, and whether a model can learn anything from them."""

import re
from collections import Counter
from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np

from gossip_learning.protocol.errors import listing, quoted
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.spellings import Scalar, as_number, is_missing, loosely, spelling
from gossip_learning.readers.numbers import Numbers
from gossip_learning.readers.table import ROW_NAMES
from gossip_learning.readers.times import ORDERS, moment
from gossip_learning.readers.values import ValueReader
from gossip_learning.testbed.data.options import DataOptions

MAX_COUNTED = 20_000
# These say "no value" even among categories, so they need no note.
PLAINLY_MISSING = (None, "", "?")
# The share of a column that must be dates, or without a name be blank.
MOSTLY = 0.9
# Values that never repeat prove nothing in fewer rows.
MIN_ROWS = 10
DATES = "dates"
# Whole numbers are long if all have the same number of digits, and so many; or most have more.
SERIAL_DIGITS = 10
MORE_DIGITS = 15
_UNNAMED = re.compile(r"column \d+|Unnamed: \d+|[,;|\s]+")
_JUNK = re.compile(r"""[,;|"\s]*""")
# A whole number that seldom repeats may as well be a price, so for those the name must agree.
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|index|row ?(names?|number)?|#|no\.)|.*[a-z]I[dD]"
)
_FRACTION = re.compile(r"\W*\d+[.,]\d+\D{0,8}")
# Versions, and durations of a few hours.
_LIKE_DATES = re.compile(r"[1-9]\.\d+\.\d\d?|0?[0-5]:\d\d:[\d.]+")
# A clock never shows 24:31, and no year has a month 2012-13.
_PAST_MIDNIGHT = re.compile(r"(?!24:00)(2[4-9]|[3-9]\d|\d{3,}):[0-5]\d")
_SEASONS = {f"{year}{mark}{(year + 1) % 100:02}" for year in range(1999, 2099) for mark in "-/"}
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|level_0|__index_level_\d+__")


class Survey:
    """Each fact is worked out when it is first asked for."""

    def __init__(self, reader: ValueReader, name: str, options: DataOptions) -> None:
        """The `options` name columns exactly as the table does."""
        self.reader, self.table, self.name, self.options = reader, reader.table, name, options
        self.column = self.table.columns[name]
        self.sample = self.column.sample
        # The kind that the user gave, and the kind or the categories that the file declares.
        self.stated, self.declared = options.kinds.get(name), self.table.declared.get(name)
        self.listed = self.declared if isinstance(self.declared, list) else []
        # These are values, however missing they look.
        self.kept = {*self.listed, *options.not_missing}

    def note(self, remark: str, topic: str = "") -> None:
        self.table.note(self.name, remark, topic)

    @cached_property
    def numbers(self) -> Numbers | None:
        numbers = copy(self.reader.numbers.if_any(self.name))
        if numbers and not numbers.is_varied():  # among a few levels, "5+" and "2-4" are categories
            numbers.strays = numbers.strays + numbers.bounds + numbers.ranges
        return numbers

    @property
    def levels(self) -> Floats:
        return self.numbers.levels if self.numbers else np.empty(0)

    @property
    def is_whole(self) -> bool:
        return bool((self.levels == self.levels.round()).all())

    @property
    def is_numeric(self) -> bool:
        """One number beside a mark is a category, as a tick is beside a dash."""
        numbers = self.numbers
        return bool(numbers and not numbers.strays and len(self.levels) > bool(numbers.odd))

    @cached_property
    def variety(self) -> tuple[int, int]:
        """How many different values it has, in how many rows."""
        values = self.reader.scalars(self.name)
        each = (0 if is_missing(cell) else hash(str(cell)) | 1 for cell in values.different())
        hashes = np.fromiter(each, np.int64)
        rows = np.count_nonzero(hashes[values.codes])
        # Sorted, each different one makes a step, but for the zeros of missing values.
        steps = np.count_nonzero(np.diff(np.sort(np.append(hashes, 0))))
        return int(steps), int(rows)

    def tally(self) -> Counter[Scalar]:
        """How often each value occurs, as far as there are not too many different ones."""
        plain, values, dropped = self.reader.plain(self.name), self.reader.scalars(self.name), []
        counts: Counter[Scalar] = Counter()
        for cell, count in zip(values.different(), np.bincount(values.codes).tolist(), strict=True):
            if len(counts) > MAX_COUNTED:
                break
            if cell in self.kept or not is_missing(cell):
                counts[plain(cell)] += count
            elif cell not in PLAINLY_MISSING and isinstance(cell, str):
                dropped.append(cell)
        if dropped and not self.is_numeric:
            self.note(
                f"{listing(map(quoted, dropped))} read as missing; if it is a category, give "
                f"--not-missing {quoted(dropped[0])}"
            )
        return counts


class Categories:
    """A column's values. Twins are spellings that differ only in case, width or a full stop."""

    def __init__(self, counts: Counter[Scalar]) -> None:
        self.values = sorted_values(counts)
        spellings: Counter[str] = Counter()
        for cell, count in counts.items():
            spellings[spelling(cell)] += count
        groups: dict[str, list[str]] = {}
        for text in sorted(spellings, key=lambda s: (s.endswith("."), -spellings[s], s)):
            groups.setdefault(loosely(text), []).append(text)
        # The best spelling of each comes first.
        self.twins = [group for group in groups.values() if len(group) > 1]
        self.count_if_merged = len(groups)
        pairs = listing((" and ".join(map(quoted, group[:3])) for group in self.twins), 3)
        self.remark = f"{pairs} differ only in case, width or a final full stop"

    def can_merge(self) -> bool:
        """Case matters for single letters, and where nothing else tells the values apart."""
        letters = any(len(group[0]) == 1 and group[0].swapcase() in group for group in self.twins)
        return bool(self.twins) and not letters and self.count_if_merged > 1

    def merged(self, survey: Survey) -> list[Scalar]:
        option = f"--kind {quoted(survey.name + '=category')}"
        remark = f"{self.remark}, and are read as one; to keep them apart, give {option}"
        survey.note(remark, topic="spellings")
        others = {text for group in self.twins for text in group[1:]}
        return [value for value in self.values if spelling(value) not in others]


def sorted_values(cells: Iterable[Scalar]) -> list[Scalar]:
    """Each distinct value once, numbers as numbers, in an order that no row order changes."""
    distinct = set(cells)
    if all(isinstance(cell, bool) for cell in distinct):
        return sorted(distinct)
    values: list[Scalar] = []
    for text in set(map(spelling, distinct)):
        number = as_number(text)
        if number is None or abs(number) > 1e15:
            values.append(text)
        else:
            exact = int(number) if number.is_integer() else number
            values.append(exact if spelling(exact) == text else text)
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def why_blank(survey: Survey) -> str | None:
    """Such a column is no label either."""
    if not survey.sample and all(map(is_missing, survey.column)):
        return "empty"
    if not survey.name:
        return "no name"
    if _UNNAMED.fullmatch(survey.name):
        junk = sum(cell is None or bool(_JUNK.fullmatch(str(cell))) for cell in survey.column)
        if junk >= MOSTLY * survey.column.length:
            return "no name, and next to no values"
    return None


def why_unusable(survey: Survey) -> str | None:
    if survey.name == ROW_NAMES and (survey.numbers or 10 * survey.variety[0] > survey.variety[1]):
        return "row names"
    if _SAVED_INDEX.fullmatch(survey.name):
        return "an index that pandas saved"
    if survey.declared == "date" or _are_dates(survey):
        return DATES
    numbers, is_named = survey.numbers, bool(_ID_NAME.fullmatch(survey.name))
    if numbers and survey.is_numeric:
        if not survey.is_whole or numbers.unit:
            return None  # measurements
        levels = survey.levels
        if is_named and len(levels) > numbers.count / 2:
            return "identifiers"
        counting = MIN_ROWS <= numbers.count == len(levels) == levels[-1] - levels[0] + 1
        return "row numbers" if counting else None
    if not is_named and any(" " in str(cell) or not str(cell).isascii() for cell in survey.sample):
        return None  # prose
    if 2 * sum(bool(_FRACTION.fullmatch(str(cell))) for cell in survey.sample) > len(survey.sample):
        return None  # measurements, some of them mistyped or in other units
    distinct, rows = survey.variety
    are_ids = (is_named and distinct > rows / 2) or distinct == rows >= MIN_ROWS
    return "identifiers" if are_ids else None


def are_serials(survey: Survey) -> bool:
    """Such as card or phone numbers. Large amounts differ in length, or are rounded."""
    if not survey.numbers or not all(str(cell).lstrip("+-").isdecimal() for cell in survey.sample):
        return False
    levels = abs(survey.levels)
    if not MIN_ROWS <= survey.numbers.count == len(levels):
        return False
    shortest, middle, longest = (len(str(int(n))) for n in np.quantile(levels, [0, 0.5, 1]))
    is_long = shortest == longest >= SERIAL_DIGITS or middle >= MORE_DIGITS
    return is_long and bool((levels % 1000 == 0).mean() < 0.5)


def _are_dates(survey: Survey) -> bool:
    """A few words among them, such as "never", do not count against them."""
    cells = survey.sample[:: len(survey.sample) // 100 + 1]
    if all(_LIKE_DATES.fullmatch(str(cell)) or str(cell) in _SEASONS for cell in cells):
        return False
    if any(_PAST_MIDNIGHT.fullmatch(str(cell)) for cell in survey.sample) and survey.numbers:
        return False
    with_digits = [text for text in map(str, cells) if re.search("[1-9:]", text)]
    dates = sum(any(moment(text, order) for order in ORDERS) for text in with_digits)
    return 2 * dates > len(cells) and dates >= min(MOSTLY * len(with_digits), len(with_digits) - 1)
