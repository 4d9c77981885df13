"""Decides by its values what a column is: a feature of some kind, the label, or of no use."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.task.columns import MAX_DENSE_CATEGORIES
from gossip_learning.protocol.task.schema import (
    MAX_CLASSES,
    Category,
    Feature,
    Label,
    Number,
    Part,
    Sparse,
    Text,
    Time,
    Vector,
)
from gossip_learning.protocol.task.spellings import Scalar, is_missing, spelling
from gossip_learning.protocol.task.times import read_time
from gossip_learning.readers.cells import any_quantity, is_marker
from gossip_learning.readers.formats import svmlight
from gossip_learning.readers.numbers import MAX_LEVELS, UNSETTLED, Numbers
from gossip_learning.readers.packed import Column
from gossip_learning.readers.quantities import COLON, converts, quantities_in, unit_key
from gossip_learning.readers.times import Moment
from gossip_learning.readers.values import are_numbers, is_tags
from gossip_learning.testbed.data.survey import (
    DATES,
    MAX_COUNTED,
    Categories,
    Survey,
    are_serials,
    sorted_values,
    why_unusable,
)

KINDS = ("number", "category", "text", "time")
CATEGORY_BUCKETS = 1024
# Whole-numbered labels with more values than this are taken for a quantity.
MAX_NUMBERED_CLASSES = 30
# Where the classes have this many rows on average, one with a single row may be a stray line.
ROWS_PER_CLASS = 10
_CODE = re.compile(r"[A-Za-z]+[ ./-]*\d{2,}|\d{3,}[A-Za-z]+|\d+(-\d+)+|\d+:\d+")
# A vector is dense, and so scaled, if it is narrow, or well filled and not very wide.
NARROW_VECTOR = 128
MAX_DENSE_VECTOR = 2048
MIN_DENSE_FILL = 0.1
# A sparse vector up to this wide keeps a column for each index.
MAX_UNHASHED = 16_384
# In days.
WEEK, NEARLY_A_YEAR = 6, 330


def infer_feature(survey: Survey, in_test: Iterable[Any], default_buckets: int) -> Feature | str:
    """Or else why it is left out. `in_test` are the test file's cells of that column."""
    name, stated = survey.name, survey.stated
    if survey.sample and isinstance(survey.sample[0], dict | list):
        vector = _vector(survey, in_test, default_buckets)
        return vector or "lists that are neither words nor equally many numbers"
    if survey.listed and stated in (None, "category"):
        values = sorted_values(survey.listed)
        is_listed = len(values) <= MAX_DENSE_CATEGORIES
        return Category(name=name, values=tuple(values)) if is_listed else _hashed(name)
    reason = None if stated else why_unusable(survey)
    if stated == "time" or reason == DATES:
        return _time(survey)
    if reason:
        return reason
    if stated is None and are_serials(survey):
        return "long whole numbers that never repeat; to keep them, give --kind"
    kind = stated or _kind(survey)
    if kind == "number":
        return Number(name=name, unit=_unit(survey))
    if kind == "text":
        return Text(name=name, buckets=survey.options.buckets or default_buckets)
    return _category(survey, in_test)


def infer_label(survey: Survey) -> Label:
    name, stated = survey.name, survey.stated
    place = f"{survey.table.source}: the label, column {quoted(name)},"
    if any(isinstance(cell, dict | list) for cell in survey.sample):
        raise InputError(f"{place} holds lists or objects; choose another with --label")
    guessing = stated is None and not survey.listed
    reason = why_unusable(survey) if guessing else DATES if stated == "time" else None
    if reason:
        raise InputError(f"{place} holds {reason}; choose another with --label, or give --kind")
    is_numeric = guessing and _kind(survey) == "number"
    if stated == "number" or (is_numeric and _is_quantity(survey)):
        return Label(name=name, kind="number", unit=_unit(survey))
    counts = survey.tally()
    if is_numeric:
        counts = Counter({cell: count for cell, count in counts.items() if not is_marker(cell)})
    classes = sorted_values(counts)
    if guessing and survey.table.format == svmlight.FORMAT and classes == [-1, 0, 1]:
        advice = "if 0 is a class, give --kind label=category"
        survey.note(f"{svmlight.UNLABELLED}; {advice}", topic=svmlight.UNLABELLED)
        classes = [-1, 1]
    elif is_numeric and len(classes) > 2:
        survey.note(
            f"its {len(classes)} whole numbers are read as classes; if they are amounts, such as "
            f"marks, give --kind {quoted(name + '=number')}"
        )
    if len(classes) < 2:
        advice = "choose another with --label" + ", or see --totals" * survey.reader.had_totals
        raise InputError(f"{place} has fewer than two values; {advice}")
    if len(classes) > MAX_CLASSES or (not stated and 10 < len(classes) > counts.total() / 2):
        raise InputError(
            f"{place} has {survey.variety[0]} different values in {survey.variety[1]} rows, "
            "too many for classes; choose another with --label"
        )
    classes = _checked(survey, classes, counts) if guessing else classes
    return Label(name=name, classes=tuple(classes))


def _time(survey: Survey) -> Time | str:
    if survey.options.ranges and not survey.stated:
        return "dates, which --epsilon cannot randomise"
    try:
        values, rows = survey.reader.times(survey.name), survey.column.length
    except InputError as error:
        advice = ", or ".join(filter(None, [error.advice, "see --ignore and --kind"]))
        raise InputError(error.problem, advice) from None
    if parts := _spanned([read_time(values[row]) for row in range(0, rows, rows // 5000 + 1)]):
        return Time(name=survey.name, parts=parts)
    return Time(name=survey.name) if survey.stated else "dates that span no day, week or year"


def _spanned(moments: Sequence[Moment]) -> tuple[Part, ...]:
    days, parts = sorted(day for day, _ in moments if day), list[Part]()
    span = (days[-1] - days[0]).days if days else 0
    if len({clock.hour for _, clock in moments if clock}) > 1:
        parts += "day", "hour"
    if span >= WEEK and len({day.weekday() for day in days if day.day > 1}) > 1:  # 1: a month alone
        parts += "week", "weekday"
    if span >= NEARLY_A_YEAR and len({day.month for day in days}) > 1:
        parts += "year", "month"
    return tuple(parts)


def _unit(survey: Survey) -> str | None:
    """Only one that others convert into, since a peer's file may have just those others."""
    unit = survey.numbers.unit if survey.numbers else None
    return unit if converts(unit or "") else None


def _is_quantity(survey: Survey) -> bool:
    levels, rows = len(survey.levels), survey.numbers.count if survey.numbers else 0
    few = levels <= min(MAX_NUMBERED_CLASSES, max(10, rows / 5))
    return levels > 2 and not (survey.is_whole and few)


def _checked(survey: Survey, classes: list[Scalar], counts: Counter[Scalar]) -> list[Scalar]:
    """Classes that are spelt almost alike are more likely one, mistyped, than two."""
    if len(classes) > 2 and (marks := [quoted(str(c)) for c in classes if is_marker(c)]):
        survey.note(f"{listing(marks)} is a class; if it is none, give it to --missing")
    found = Categories(counts)
    twinned = {*chain(*found.twins)}
    lone = [quoted(cell) for cell, count in counts.items() if count == 1 and cell not in twinned]
    if lone and counts.total() >= ROWS_PER_CLASS * len(classes):
        survey.note(f"a class of one row, {listing(lone)}; if it is none, see --missing")
    if not found.twins:
        return classes
    if found.can_merge():
        return found.merged(survey)
    rows = (n for n, cell in enumerate(survey.column) if spelling(cell or "") == found.twins[0][-1])
    raise survey.table.error(
        next(rows, 0),
        f"the labels {found.remark}; spell them alike, or keep them apart "
        f"with --kind {quoted(survey.name + '=category')}",
    )


def _kind(survey: Survey) -> str:
    has_levels = survey.is_numeric and len(survey.levels) <= MAX_LEVELS
    kept = survey.options.not_missing
    if has_levels and kept and any(cell in kept for cell in survey.column):
        return "category"
    if survey.declared == "number" or survey.is_numeric:
        return "number"
    # Bytes, so that scripts without spaces, which need three for a character, count as prose too.
    texts = [cell.encode(errors="replace") for cell in set(map(str, survey.sample))]
    length = sum(len(text.split()) + len(text) / 8 for text in texts) / max(len(texts), 1)
    distinct, rows = survey.variety
    if distinct > min(MAX_DENSE_CATEGORIES, rows / 2) and length >= 4.5:
        return "text"
    if survey.numbers and survey.numbers.strays:
        _explain_mixture(survey, survey.numbers)
    return "category"


def _explain_mixture(survey: Survey, numbers: Numbers) -> None:
    """Doors 2, 4 and "5more" are categories, and so are codes; a typo among measurements is not."""
    strays, name = numbers.strays, survey.name
    if numbers.has_unsettled_m():
        survey.note(f"{UNSETTLED}; write the unit out")
    spelt = {
        term.unit for cell in {*map(str, survey.sample), *strays} for term in quantities_in(cell)
    }
    if {COLON, "h"} <= spelt and survey.variety[0] > MAX_LEVELS:
        raise survey.table.error(
            numbers.first_row(strays),
            f"in column {quoted(name)}, a duration like 35:49 may be in minutes or in hours",
            "write them all like 0:35:49",
        )
    lettered = [cell for cell in strays if any(map(str.isalpha, cell))]
    codes = sum(bool(_CODE.fullmatch(cell)) for cell in strays)
    are_codes = codes >= 3 or (survey.is_whole and codes == len(strays))
    are_common = len(lettered) >= 3 and not numbers.are_few(strays.total())
    if numbers.is_varied() and numbers.count > strays.total() and not (are_codes or are_common):
        raise survey.table.error(
            numbers.first_row(strays),
            f"column {quoted(name)} holds numbers, but this value is not one; correct it, give "
            f"its spelling with --missing, or give --kind {quoted(name + '=category')}",
        )
    units = {unit_key(q.unit): q.unit for q in map(any_quantity, survey.sample) if q and q.unit}
    if len(units) > 1 and all(map(any_quantity, strays)) and survey.variety[0] > 10:
        names = listing(map(quoted, units.values()), 4)
        survey.note(f"it mixes the units {names}, so it is a category")
    elif numbers.count > numbers.ranges.total():
        survey.note(f"not only numbers{survey.table.examples(strays)}, so it is a category")


def _category(survey: Survey, in_test: Iterable[Any]) -> Category | str:
    counts = survey.tally()
    found = Categories(counts)
    # Hashing would take "NA" for missing, whatever the user says.
    most = MAX_COUNTED // 2 if any(map(is_missing, found.values)) else MAX_DENSE_CATEGORIES
    values, is_listed = found.values, found.count_if_merged <= most
    if not is_listed:
        others = (cell for cell in islice(in_test, MAX_COUNTED) if isinstance(cell, Scalar))
        found = Categories(counts + Counter(cell for cell in others if cell != ""))
    if survey.stated is None and is_listed and found.can_merge():
        values = found.merged(survey)
    elif survey.stated is None and found.twins:
        survey.note(f"{found.remark}, but are kept apart")
    if not values:
        return "empty"
    return Category(name=survey.name, values=tuple(values)) if is_listed else _hashed(survey.name)


def _hashed(name: str) -> Category:
    return Category(name=name, buckets=CATEGORY_BUCKETS)


def holds_fields(column: Column) -> bool:
    """Whether its objects are like rows, rather than numbers under indices or under many names."""
    objects = [cell for cell in column.sample if isinstance(cell, dict)]
    keys = {key for cell in objects for key in cell}
    if not all(are_numbers(cell.values()) for cell in objects):
        return True
    is_filled = 2 * sum(map(len, objects)) > len(objects) * len(keys)
    return is_filled and len(keys) <= NARROW_VECTOR and not all(map(str.isdecimal, keys))


def _vector(survey: Survey, in_test: Iterable[Any], default_buckets: int) -> Feature | None:
    """An SVM-light file does not state its width, so the cells `in_test` count towards it."""
    name, lists = survey.name, [cell for cell in survey.sample if isinstance(cell, list)]
    hashed = Sparse(name=name, buckets=survey.options.buckets or default_buckets)
    if any(map(is_tags, lists)):
        survey.note('lists of words are read as sparse vectors, so a query gives {"word": 1}')
        return hashed
    if lists:
        is_even = len(set(map(len, lists))) == 1 and all(map(are_numbers, lists))
        return Vector(name=name, size=len(lists[0])) if is_even and lists[0] else None
    keys: set[str] = set()
    entries = 0
    for row, cell in enumerate(chain(survey.column, in_test)):
        if isinstance(cell, dict):
            keys.update(cell)
            entries += len(cell) if row < survey.column.length else 0
        if len(keys) > MAX_UNHASHED:
            return hashed
    if survey.options.buckets or not keys or not all(k.isascii() and k.isdecimal() for k in keys):
        return hashed
    indices = {int(key[:20]) for key in keys}
    size = max(indices) + (0 in indices)
    fill = entries / (survey.column.length * size)
    if size <= NARROW_VECTOR or (size <= MAX_DENSE_VECTOR and fill >= MIN_DENSE_FILL):
        return Vector(name=name, size=size, first=0 if 0 in indices else 1)
    return Sparse(name=name, buckets=max(indices) + 1 if size < MAX_UNHASHED else default_buckets)
