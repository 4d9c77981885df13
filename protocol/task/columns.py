"""How each kind of feature fills its columns of the model.

A dense feature gives one number for each column, NaN where it is missing. A sparse feature gives
only its non-zero columns. Hashing uses CRC-32, so every process and language agrees.
"""

import math
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain, compress
from typing import NamedTuple, TypeAlias
from zlib import crc32

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.schema import (
    Category,
    Feature,
    Number,
    Sparse,
    Text,
    Time,
    Vector,
)
from gossip_learning.protocol.task.spellings import (
    LONGEST,
    MAX_VALUE,
    Finder,
    Scalar,
    as_number,
    is_missing,
    spelling,
)
from gossip_learning.protocol.task.times import WIDTHS, time_columns

DEFAULT_CATEGORY_BUCKETS = 64
# A category with more columns than this is sparse.
MAX_DENSE_CATEGORIES = 64

# Scripts written without spaces count a character as a word.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
# Combining marks and Indic vowel signs are parts of a word, though `\w` does not match them.
_MARKS = "\u0300-\u036f\u0900-\u0963\u0966-\u0dff"
_WORD = re.compile(f"[{_UNSPACED}]|(?:[^\\W{_UNSPACED}]+|[{_MARKS}])++")
_ASCII_WORDS = bytes(c if _WORD.match(chr(c)) else 32 for c in range(256)).lower()
# It ends between two words, unless they are longer than any language has them.
_PASSAGE = re.compile(rf".{{1,{LONGEST}}}\S{{0,1000}}", re.DOTALL)
_INDEX = re.compile(r"\d{1,19}", re.ASCII)

# Some columns, and the value in each.
Entries: TypeAlias = tuple[Sequence[int], Sequence[float]]


class DenseColumns(NamedTuple):
    width: int
    # The list may be shared between calls, so it must not be changed.
    read: Callable[[object], list[float]]


class SparseColumns(NamedTuple):
    width: int
    read: Callable[[object], Entries]


def columns_for(feature: Feature, unit_length: bool) -> DenseColumns | SparseColumns:
    match feature:
        case Number():
            return DenseColumns(1, lambda value: [read_number(value)])
        case Category():
            return _category(feature)
        case Text(buckets=buckets):
            return SparseColumns(buckets, lambda value: _text(value, buckets))
        case Time(parts=parts):
            width = sum(WIDTHS[part] for part in parts)
            return DenseColumns(width, lambda value: time_columns(value, parts))
        case Vector():
            return vector_columns(feature)
        case Sparse(buckets=buckets):
            return SparseColumns(buckets, lambda value: _sparse(value, buckets, unit_length))


def read_number(value: object) -> float:
    if type(value) is float and abs(value) <= MAX_VALUE:
        return value
    number = as_number(value)
    if number is not None:
        return number
    if is_missing(value):
        return math.nan
    raise InputError(f"expected a number between -{MAX_VALUE:g} and {MAX_VALUE:g}, or null")


def bucket(token: str, buckets: int) -> int:
    return crc32(token.encode(errors="replace")) % buckets


def _category(feature: Category) -> DenseColumns | SparseColumns:
    listed = feature.values or ()
    find = Finder(listed).position
    width = len(listed) or feature.buckets or DEFAULT_CATEGORY_BUCKETS

    def column_of(value: object) -> int | None:
        """None if the value is missing or unlisted: either way the model knows nothing of it."""
        if value is None:
            return None
        if not isinstance(value, Scalar):
            raise InputError("expected a category: a string, a number or a boolean")
        if listed:
            return find(value)
        return None if is_missing(value) else bucket(spelling(value), width)

    def entry(value: object) -> Entries:
        column = column_of(value)
        return ((), ()) if column is None else ((column,), (1.0,))

    if width > MAX_DENSE_CATEGORIES:
        return SparseColumns(width, entry)
    # Two listed values share one column, as its sign.
    codes = [[-1.0], [1.0]] if len(listed) == 2 else _one_hot(width)
    unknown = [math.nan] * len(codes[0])
    return DenseColumns(
        len(unknown), lambda value: unknown if (c := column_of(value)) is None else codes[c]
    )


@cache
def _one_hot(width: int) -> list[list[float]]:
    return [[float(column == hot) for column in range(width)] for hot in range(width)]


def _text(value: object, buckets: int) -> Entries:
    if value is None:
        return (), ()
    if not isinstance(value, Scalar):
        raise InputError("expected text")
    columns: Iterable[int]
    if len(text := str(value)) > LONGEST:
        passages = _PASSAGE.finditer(text)
        columns = chain.from_iterable(_hashed_words(each[0], buckets) for each in passages)
    else:
        columns = _hashed_words(text, buckets)
        if columns and len(set(columns)) == len(columns):  # as in most short texts
            return columns, [1 / math.sqrt(len(columns))] * len(columns)
    sums = _no_sums(len(text), buckets)
    for column in columns:
        sums[column] += 1
    filled, counts = _filled(sums)
    return filled, _to_unit_length(array("d", (1 + math.log(count) for count in counts)))


def _hashed_words(text: str, buckets: int) -> list[int]:
    if text.isascii():  # the same, several times as fast
        return [crc32(word) % buckets for word in text.encode().translate(_ASCII_WORDS).split()]
    words = _WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    return [bucket(word, buckets) for word in words]


def vector_columns(feature: Vector) -> DenseColumns:
    last = feature.first + feature.size - 1
    kept = {index: column for column, index in enumerate(feature.keep or ())}
    width = len(kept) or feature.size

    def read(value: object) -> list[float]:
        if value is None:
            return [math.nan] * width
        if isinstance(value, list) and len(value) != feature.size:
            raise InputError(f"expected {feature.size} numbers, got {len(value)}")
        row = [0.0] * width
        for key, number in _entries(value, feature.first):
            if isinstance(key, str) or not feature.first <= key <= last:
                raise InputError(f"{quoted(key)} is not an index from {feature.first} to {last}")
            column = kept.get(key) if kept else key - feature.first
            if column is not None:
                row[column] = number
        return row

    return DenseColumns(width, read)


def _sparse(value: object, buckets: int, unit_length: bool) -> Entries:
    """An index below `buckets` is its own column, so a vector that fits has no collisions."""
    sums = _no_sums(len(value) if isinstance(value, list | dict) else 0, buckets)
    for key, number in () if value is None else _entries(value, first=1):
        column = key if isinstance(key, int) and key < buckets else bucket(str(key), buckets)
        if number and not math.isnan(number):
            sums[column] += number
    columns, numbers = _filled(sums)
    return columns, _to_unit_length(numbers) if unit_length else numbers


def _entries(value: object, first: int) -> Iterable[tuple[int | str, float]]:
    if isinstance(value, list):
        return enumerate(map(read_number, value), first)
    if isinstance(value, dict):
        return (
            (int(key) if _INDEX.fullmatch(str(key)) else str(key), read_number(number))
            for key, number in value.items()
        )
    raise InputError("expected a list of numbers, or an object from index to number")


def _no_sums(size: int, buckets: int) -> "dict[int, float] | array[float]":
    """A zero for each column. A value of great `size` gets an array, which takes less room."""
    return array("d", [0]) * buckets if size > LONGEST else defaultdict(float)


def _filled(sums: "dict[int, float] | array[float]") -> Entries:
    if isinstance(sums, dict):
        return list(sums), list(sums.values())
    return array("i", compress(range(len(sums)), sums)), array("d", filter(None, sums))


def _to_unit_length(numbers: Sequence[float]) -> Sequence[float]:
    parts = (numbers[start : start + LONGEST] for start in range(0, len(numbers), LONGEST))
    length = math.hypot(*(math.hypot(*part) for part in parts)) or 1.0
    return array("d", map(length.__rtruediv__, numbers))
