"""How a user's spellings of numbers, labels and categories are read."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import InputError

Scalar: TypeAlias = bool | int | float | str

# Far above any real measurement, and low enough to square in float64 and to send in float32.
MAX_VALUE = 1e30

# Characters. No more of a label or category is read, and a text is read so many at a time.
LONGEST = 1 << 16

# Characters. An id of this length fits a URL however it is escaped.
LONGEST_ID = 256

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "nan", "null"})
_NUMBER = re.compile(
    r"[+-]?(?:\d{1,400}(?:\.\d{0,400})?|\.\d{1,400})(?:[eE][+-]?\d{1,3})?", re.ASCII
)


def as_plain(value: object) -> Any:
    """What JSON would make of it, so that tuples, decimals and numpy's values are welcome."""

    def unboxed(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else float(item)

    try:
        return json.loads(json.dumps(value, default=unboxed))
    except (TypeError, ValueError, RecursionError):
        raise InputError("features and labels are made of numbers, text, lists and dicts") from None


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return value[:LONGEST].strip().lower() in MISSING
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_unlisted(value: Scalar, listed: Collection[str]) -> bool:
    """Whether a category is given, yet is none of these spellings."""
    return not is_missing(value) and spelling(value) not in listed


def as_number(value: object) -> float | None:
    """The value as a number within the limit, or None if it is not one."""
    if isinstance(value, str):
        text = value.strip()
        value = float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, (float, int)) and abs(value) <= MAX_VALUE:
        return float(value)
    return None


def as_id(value: object) -> str:
    """A record's id, exactly as it is written. A whole number is the same id as its digits."""
    text = str(value) if type(value) is int and abs(value) < 10**LONGEST_ID else value
    if not isinstance(text, str) or not re.fullmatch(f"[^\ud800-\udfff]{{1,{LONGEST_ID}}}", text):
        raise InputError(f"an id is a whole number, or a text of 1 to {LONGEST_ID} characters")
    return text


def spelling(value: Scalar) -> str:
    """One spelling for each label or category: 1, "+1" and "1.0" all give "1"."""
    text = " ".join(unicodedata.normalize("NFC", str(value)[:LONGEST]).split())
    if text.lower() in ("true", "false"):
        return text.lower()
    if not _NUMBER.fullmatch(text):
        return text
    number = Decimal(text)
    return str(int(number)) if number == int(number) else format(number, "f").rstrip("0")


def finder(listed: Sequence[Scalar]) -> Callable[[Scalar], int | None]:
    """Gives the position of a label or category in this list, however it is spelt."""
    as_listed = {str(value): position for position, value in enumerate(listed)}
    respelt = {spelling(text): position for text, position in as_listed.items()}

    def find(value: Scalar) -> int | None:
        text = str(value)
        return as_listed[text] if text in as_listed else respelt.get(spelling(text))

    return find
