"""How a user's spellings of numbers, labels and categories are read."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import MAX_QUOTED, InputError, quoted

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
    """What JSON would make of it, so that tuples, decimals, dates and numpy's values do."""

    def unboxed(item: Any) -> Any:
        if hasattr(item, "isoformat"):
            return item.isoformat() if item == item else None
        return item.tolist() if hasattr(item, "tolist") else float(item)

    try:
        return json.loads(json.dumps(value, default=unboxed))
    except (TypeError, ValueError, RecursionError):
        raise InputError("features and labels are made of numbers, text, lists and dicts") from None


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return value[:LONGEST].strip().lower() in MISSING
    return value is None or (isinstance(value, float) and math.isnan(value))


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


def loosely(value: Scalar) -> str:
    """Equal for spellings that differ only in case, width or a final full stop."""
    text = spelling(unicodedata.normalize("NFKC", str(value)[:LONGEST]))
    return spelling(text.casefold().removesuffix(".").removesuffix("\u3002") or text)


class Finder:
    """Finds a label or category in a list, however it is spelt."""

    def __init__(self, listed: Sequence[Scalar]) -> None:
        self._listed = listed
        self._as_listed = {str(value): position for position, value in enumerate(listed)}
        self._respelt = {spelling(text): position for text, position in self._as_listed.items()}

    def position(self, value: Scalar) -> int | None:
        """Where the list itself tells spellings apart by their case, only those spellings count."""
        text = str(value)
        if (found := self._as_listed.get(text)) is None:
            found = self._respelt.get(spelling(text))
        return self._alike.get(loosely(text)) if found is None and not is_missing(value) else found

    def refuse_near_miss(self, value: Scalar) -> None:
        """For an unlisted value that is one slip of a key from a single listed one.

        Where several are as near, it is taken for a new member of their family.
        """
        if (text := loosely(value)) in self._alike:
            twins = (quoted(each) for each in self._listed if loosely(each) == text)
            raise InputError(f"unlisted category (did you mean {' or '.join(twins)}?)")
        near = {self._slips[slip] for slip in _slips(text) if slip in self._slips}
        position = near.pop() if len(near) == 1 else None
        if position is not None and _is_slip(text, loosely(listed := self._listed[position])):
            raise InputError(f"unlisted category (did you mean {quoted(listed)}?)")

    @cached_property
    def _alike(self) -> dict[str, int | None]:
        return self._index(lambda text: [text])

    @cached_property
    def _slips(self) -> dict[str, int | None]:
        return self._index(_slips)

    def _index(self, keys: Callable[[str], Iterable[str]]) -> dict[str, int | None]:
        """A key that several listed values have stands for none."""
        index: dict[str, int | None] = {}
        for position, value in enumerate(self._listed):
            for key in keys(loosely(value)):
                index[key] = None if key in index else position
        return index


def _is_slip(given: str, listed: str) -> bool:
    """Not as "type B" differs from "type A", "class III" from "class II", or "atypical" does."""
    ours, theirs = _words(given), _words(listed)
    a, b = "".join(ours), "".join(theirs)
    if a == b:
        return len(a) > 3
    if a[1:] == b or any(re.fullmatch(r".|[ivx]+", word) for word in {*ours} ^ {*theirs}):
        return False
    while a and b and (a[0] == b[0] or a[-1] == b[-1]):
        a, b = (a[1:], b[1:]) if a[0] == b[0] else (a[:-1], b[:-1])
    return max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])


def _words(text: str) -> list[str]:
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return re.findall(r"[^\s_.,'-]+", plain)


def _slips(text: str) -> set[str]:
    """Without accents and punctuation, and then without each letter in turn.

    Two words share one of these if a letter is added, lost, changed, or swapped with the next.
    """
    if len(text) > MAX_QUOTED or _NUMBER.fullmatch(text):
        return set()
    bare = "".join(_words(text))
    # In the scripts beyond U+0800, a single sign often makes another word.
    places = [at for at, letter in enumerate(bare) if letter.isalpha() and letter < "\u0800"]
    return {bare, *(bare[:at] + bare[at + 1 :] for at in places if len(places) > 3)}
