"""Columns that a model can learn nothing from: indexes, identifiers, dates and junk."""

import re
from typing import Any

import numpy as np
from dateutil import parser

from gossip_learning.protocol.task.spellings import is_missing
from gossip_learning.readers.table import ROW_NAMES
from gossip_learning.testbed.data.survey import Survey

# The share of a column that must be dates, or without a name be blank.
MOSTLY = 0.9
# Values that never repeat prove nothing in fewer rows.
MIN_ROWS = 10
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
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|level_0|__index_level_\d+__")
# The parser alone would take "10-14" and "1.2.3" for dates as well.
_DATE_LIKE = re.compile(
    r"(?<![\d.-])(\d{4}([-/.]) ?\d\d?\2 ?\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(\d{4}|\d\d))(?![\d-]|\.\d)"
    r"|^(19|20)\d\d([-/]\d\d|[01]\d[0-3]\d(T?\d{6})?)$|\d:\d\d"
    r"|\d.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d",
    re.IGNORECASE,
)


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
    if survey.declared == "date" or _are_dates(survey.sample[:: len(survey.sample) // 100 + 1]):
        return "dates"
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
    return (
        "identifiers"
        if (is_named and distinct > rows / 2) or distinct == rows >= MIN_ROWS
        else None
    )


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


def _are_dates(cells: list[Any]) -> bool:
    """A few words among them, such as "never", do not count against them."""
    with_digits = [text for text in map(str, cells) if any(map(str.isdigit, text))]
    dates = sum(map(_is_date, with_digits))
    return 2 * dates > len(cells) and dates >= min(MOSTLY * len(with_digits), len(with_digits) - 1)


def _is_date(text: str) -> bool:
    if len(text) > 60 or not _DATE_LIKE.search(text):
        return False
    try:
        return parser.parse(text, ignoretz=True).year >= 1500
    except (ValueError, OverflowError):
        return False
