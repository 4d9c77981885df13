"""What one cell may be in a file: a number as people write it, or a mark for "no value".

A task knows only the plain spellings of `protocol.task.spellings`. These are turned into those.
"""

import re
from typing import Literal, NamedTuple, TypeAlias

from gossip_learning.protocol.task.spellings import as_number, is_missing

Style: TypeAlias = Literal["point", "comma"]

# Missing among numbers or dates, but among categories they may well be one.
_MARKER = re.compile(
    r"[-\u2010-\u2015\u2212.?*_/\u2026]+|#[a-z/0]+[!?]?|\\n|[<(\[]?(none|nil|null|nat|undefined"
    r"|unk(nown)?|missing|blank|empty|n[./]? ?[ad]\.?|no data|not (available|applicable))[>)\]]?",
    re.IGNORECASE,
)
_SPACES = " '\u2019\u00a0\u202f\u2009"
_SIGN = "[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\uffe6]"
_CURRENCY = rf"[A-Z]{{0,3}}{_SIGN}|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|R[sp]\.?|kr\.?)"
_WORD = r"/?(?:[^\W\d_]|[°℃℉])(?:[^\W\d]|[/.²³°]){0,11}[23]?"
_PARTS = re.compile(
    rf"(?P<open>[-+(]?) ?(?:(?P<before>{_CURRENCY})\s*)?"
    rf"(?P<digits>[-+(]?[.,]?\d[\d.,{_SPACES}]*?(?:[eE][+-]?\d+)?[-)]?)\s*"
    rf"(?:(?P<after>{_CURRENCY})|(?P<word>[%‰]|{_WORD}(?: {_WORD})?))?(?P<close>\)?)"
)
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_PATTERNS = {
    style: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{decimal}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for style, (decimal, group) in _MARKS.items()
}
_TO_PLAIN = {
    style: str.maketrans(decimal, ".", group + _SPACES)
    for style, (decimal, group) in _MARKS.items()
}
# The minus sign, and full-width forms.
_TO_ASCII = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
# The powers of ten that may follow a number. After a price, as in $1.5M, they mean nothing else.
SCALES = {"k": 3, "m": 6, "M": 6, "mn": 6, "million": 6, "b": 9, "bn": 9, "billion": 9, "t": 12}
MAX_LENGTH = 80
# Before the open end of a scale, as in "<1" and ">= 20".
OPEN_END = "<>\u2264\u2265= "


class Quantity(NamedTuple):
    # The number's plain spelling.
    plain: str
    unit: str = ""
    # Whether the unit may be a word of another kind: "5 kg", but also "5more".
    is_worded: bool = False


def quantity(cell: str, style: Style) -> Quantity | None:
    """The number in a cell with that decimal mark, without its grouping and its unit."""
    parts = len(cell) <= MAX_LENGTH and _PARTS.fullmatch(cell.translate(_TO_ASCII))
    if not parts:
        return None
    scale = SCALES.get((parts["word"] or "").lower()) if parts["before"] else None
    if parts["before"] and (parts["after"] or parts["word"]) and not scale:
        return None
    text = parts["open"] + parts["digits"] + parts["close"]
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if text.endswith("-"):
        text = "-" + text[:-1]
    plain = text.translate(_TO_PLAIN[style]) + (f"e{scale}" if scale else "")
    if not _PATTERNS[style].fullmatch(text) or as_number(plain) is None:
        return None
    unit = parts["before"] or parts["after"] or parts["word"] or ""
    return Quantity(plain, unit, any(map(str.isalpha, parts["word"] or "")))


def any_quantity(cell: object) -> Quantity | None:
    if as_number(cell) is not None:
        return Quantity(str(cell))
    if not isinstance(cell, str):
        return None
    return quantity(cell, "point") or quantity(cell, "comma")


def looks_numeric(cell: object) -> bool:
    return (found := any_quantity(cell)) is not None and not found.is_worded


def is_marker(cell: object) -> bool:
    """Whether it says that there is no value, as "-" and "unknown" do."""
    return is_missing(cell) or (isinstance(cell, str) and bool(_MARKER.fullmatch(cell)))
