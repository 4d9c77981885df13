"""Decides what each column of a table is: a feature of some kind, the label, or of no use."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from gossip_learning.peer.files.table import ROW_NAMES, Table
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.columns import MAX_DENSE_CATEGORIES
from gossip_learning.protocol.task.schema import (
    MAX_CLASSES,
    Category,
    Feature,
    Label,
    Number,
    Sparse,
    Text,
    Vector,
)
from gossip_learning.protocol.task.spellings import Scalar, as_number, is_missing, spelling

KINDS = ("number", "category", "text")
CATEGORY_BUCKETS = 1024
# Whole-numbered labels with more values than this are taken for a quantity.
MAX_NUMBERED_CLASSES = 30
# A vector is dense, and so scaled, if it is narrow, or well filled and not very wide.
NARROW_VECTOR = 128
MAX_DENSE_VECTOR = 2048
MIN_DENSE_FILL = 0.1
# A sparse vector up to this wide keeps a column for each index.
MAX_UNHASHED = 16_384

_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|index|row ?(names?|number)?|#|no\.)|.*[a-z]I[dD]"
)
_DATE_NAME = re.compile(r"(.*[ _.-])?date", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(\w+, )?(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}-\d\d"
    rf"|\d{{1,2}}\.?[ -]{_MONTH}[ -]\d{{2,4}}"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}})([T ,]+{_TIME})?|{_TIME}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class LeftOut:
    reason: str


def infer_feature(
    table: Table, name: str, stated: str | None, buckets: int | None, default_buckets: int
) -> Feature | LeftOut:
    cells = table.parsed(name).filled()
    if not cells:
        return LeftOut("empty")
    if isinstance(cells[0], dict | list):
        return _vector(name, cells, buckets, default_buckets)
    _require_scalars(table, name)
    declared = table.declared.get(name)
    if isinstance(declared, list) and stated in (None, "category"):
        return _category(name, declared)
    if stated is None and (reason := _useless(table, name, cells)):
        return LeftOut(reason)
    kind = stated or ("number" if declared == "number" else _kind(table, name, cells))
    if kind == "number":
        return Number(name=name)
    if kind == "text":
        return Text(name=name, buckets=buckets or default_buckets)
    return _category(name, _sorted_values(cells))


def infer_label(table: Table, name: str, stated: str | None) -> Label:
    _require_scalars(table, name)
    declared = table.declared.get(name)
    listed = declared if isinstance(declared, list) else []
    cells = [cell for cell in table.column(name) if cell in listed or not is_missing(cell)]
    classes = _sorted_values(cells)
    place = f"{table.source}: the label, column {quoted(name)},"
    if len(classes) < 2:
        raise InputError(f"{place} has fewer than two values; choose another with --label")
    if stated is None and not listed and (reason := _useless(table, name, cells)):
        raise InputError(f"{place} holds {reason}; choose another with --label, or give --kind")
    if stated == "number" or (stated is None and not listed and _is_quantity(table, name, cells)):
        return Label(name=name, kind="number")
    if len(classes) > MAX_CLASSES or (not stated and 10 < len(classes) > len(cells) / 2):
        raise InputError(
            f"{place} has {len(classes)} different values in {len(cells)} rows, too many for "
            "classes; choose another with --label"
        )
    if stated is None:
        _refuse_twins(table, name, classes)
    return Label(name=name, classes=tuple(classes))


def _is_quantity(table: Table, name: str, cells: list[Any]) -> bool:
    if _kind(table, name, cells) != "number":
        return False
    numbers = set(table.parsed(name).known_numbers().tolist())
    whole = all(number.is_integer() for number in numbers)
    few = len(numbers) <= min(MAX_NUMBERED_CLASSES, max(10, len(cells) / 5))
    return len(numbers) > 2 and not (whole and few)


def _refuse_twins(table: Table, name: str, classes: list[Scalar]) -> None:
    """Labels that differ only in case are more likely one class mistyped than two."""
    counts = Counter(str(label).casefold() for label in classes)
    twins = [label for label in classes if counts[str(label).casefold()] > 1]
    if twins:
        column = [spelling(cell or "") for cell in table.column(name)]
        rarest = min(map(spelling, twins), key=column.count)
        raise table.error(
            column.index(rarest),
            f"the label {quoted(rarest)} differs from another only in case; spell them alike, or "
            f"keep them apart with --kind {quoted(name + '=category')}",
        )


def _require_scalars(table: Table, name: str) -> None:
    if table.parsed(name).is_nested():
        row = next(i for i, cell in enumerate(table.column(name)) if isinstance(cell, dict | list))
        raise table.error(row, f"column {quoted(name)} holds a list or an object")


def _useless(table: Table, name: str, cells: list[Any]) -> str | None:
    if name == ROW_NAMES:
        return "row names"
    if (
        table.declared.get(name) == "date"
        or _DATE_NAME.fullmatch(name)
        or all(_DATE.fullmatch(str(cell)) for cell in cells)
    ):
        return "dates"
    numbers = table.parsed(name).known_numbers()
    if (numbers != numbers.round()).any():
        return None  # measurements
    distinct = len(set(cells))
    if _ID_NAME.fullmatch(name) and distinct > len(cells) / 2:
        return "identifiers"
    if distinct < max(len(cells), 10):
        return None
    if not len(numbers):
        prose = any(" " in str(cell) or not str(cell).isascii() for cell in cells)
        return None if prose else "identifiers"
    counting = len(numbers) == len(cells) == numbers.max() - numbers.min() + 1
    return "row numbers" if counting else None


def _kind(table: Table, name: str, cells: list[Any]) -> str:
    words = Counter(table.parsed(name).words)
    if not words:
        return "category" if all(isinstance(cell, bool) for cell in cells) else "number"
    counts = Counter(cells)
    stray = sum(words.values()) / len(cells)
    # Doors 2, 3, 4 and "5more" are categories; one typo among measurements is not.
    if stray < 0.05 or (stray < 0.8 and len(counts) - len(words) > 10):
        column = table.column(name)
        raise table.error(
            next(row for row, cell in enumerate(column) if cell in words),
            f"column {quoted(name)} holds numbers, but this value is not one; correct it, give "
            f"its spelling with --missing, or give --kind {quoted(name + '=category')}",
        )
    # Bytes, so that scripts without spaces, which need three for a character, count as prose too.
    texts = [str(cell).encode(errors="replace") for cell in counts]
    length = sum(len(text.split()) + len(text) / 8 for text in texts) / len(texts)
    varied = len(counts) > min(MAX_DENSE_CATEGORIES, len(cells) / 2)
    return "text" if varied and length >= 4.5 else "category"


def _sorted_values(cells: list[Any]) -> list[Scalar]:
    """Each distinct value once, numbers as numbers, in an order that no row order changes."""
    values: list[Scalar] = []
    for text in {spelling(cell) for cell in set(cells)}:
        number = as_number(text)
        if number is None or abs(number) > 1e15:
            values.append(text)
        else:
            exact = int(number) if number.is_integer() else number
            values.append(exact if spelling(exact) == text else text)
    if all(isinstance(cell, bool) for cell in cells):
        return sorted(set(cells))
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def _category(name: str, values: list[Any]) -> Category:
    values = _sorted_values(values)
    if len(values) > MAX_DENSE_CATEGORIES:
        return Category(name=name, buckets=CATEGORY_BUCKETS)
    return Category(name=name, values=tuple(values))


def _vector(name: str, cells: list[Any], buckets: int | None, default_buckets: int) -> Feature:
    if isinstance(cells[0], list):
        return Vector(name=name, size=max(len(cells[0]), 1))
    keys = {key for cell in cells if isinstance(cell, dict) for key in cell}
    if buckets or not keys or not all(key.isascii() and key.isdecimal() for key in keys):
        return Sparse(name=name, buckets=buckets or default_buckets)
    indices = set(map(int, keys))
    size = max(indices) + (0 in indices)
    fill = sum(len(cell) for cell in cells if isinstance(cell, dict)) / (len(cells) * size)
    if size <= NARROW_VECTOR or (size <= MAX_DENSE_VECTOR and fill >= MIN_DENSE_FILL):
        return Vector(name=name, size=size, first=0 if 0 in indices else 1)
    return Sparse(name=name, buckets=max(indices) + 1 if size < MAX_UNHASHED else default_buckets)
