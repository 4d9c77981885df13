"""Quantities that are spelt out, as in "2h 50m", "19M" and "2100 - 2850"."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from gossip_learning.readers.cells import MAX_LENGTH, OPEN_END, SCALES, Quantity, Style, quantity

# The unit of "35:49", which is 2149 seconds or minutes. So it converts to no other unit.
COLON = ":"
# The units that convert into each other, by `unit_key`, under the one that a mixture is read in.
# Only the company of others tells what "m" is.
_SIZES: dict[str, dict[str, float]] = {
    "1": {"1": 1} | {unit: 10**power for unit, power in SCALES.items()},
    "s": {"ms": 1e-3, "s sec second": 1, "m M min minute": 60, "h hr hour": 3600}
    | {"d day": 86_400, "w wk week": 604_800},
    "months": {"m M mo month": 1, "y yr year": 12},
    COLON: {COLON: 1},
}
FAMILIES = {
    base: {unit: size for units, size in sizes.items() for unit in units.split()}
    for base, sizes in _SIZES.items()
}
# Without a second thought, "12B" and "1O" would be 12 and 1.
_DOUBTFUL = frozenset("mbolik")
_DAYS = {"d", "day", "w", "wk", "week"}
_RANGE = re.compile(r"(?!0\d)(.*?\d\D*?) ?(?:[-\u2010-\u2015~]| to ) ?(?!0\d)(\W?\d.*)")
_TERM = re.compile(r"\d[\d.,]* ?[^\W\d]+")
_PAIR = re.compile(r"(\d{1,4}):([0-5]\d)")
_ELAPSED = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)$")


def terms(cell: str, style: Style) -> list[Quantity]:
    """What the cell adds up, if it is a quantity."""
    if whole := quantity(cell, style):
        is_kelvin = whole.unit == "K" and cell[-2].isspace()  # "300 K", but "300K" is 300,000
        return [whole._replace(unit="kelvin") if is_kelvin else whole]
    if len(cell) > MAX_LENGTH:
        return []
    text = _ELAPSED.sub(r"\1h \2min \3s", cell)
    if text.startswith("P"):  # in ISO 8601, M is months before the T and minutes after it
        days, _, rest = text[1:].partition("T")
        text = days.replace("M", "mo") + rest.replace("M", "min")
    parts = _TERM.findall(text)
    found = [q for part in parts if (q := quantity(part, style))]
    is_whole = len(found) == len(parts) and re.fullmatch(r"(and|[ ,.])*", _TERM.sub("", text))
    keys = {unit_key(each.unit) for each in found}
    return found if is_whole and any(keys <= FAMILIES[b].keys() for b in ("s", "months")) else []


def ends(cell: str, style: Style) -> list[list[Quantity]]:
    """The terms of a quantity, or of each end of a range. In "5-10 kg" the unit is of both."""
    if pair := _PAIR.fullmatch(cell):
        return [[Quantity(str(60 * int(pair[1]) + int(pair[2])), COLON, is_worded=True)]]
    if (whole := terms(cell, style)) or len(cell) > MAX_LENGTH:
        return [whole] if whole else []
    found = _RANGE.fullmatch(cell)
    low, high = (terms(end, style) for end in found.groups()) if found else ([], [])
    if not (low and high) or 1000 < 1000 * float(low[0].plain) <= float(high[0].plain):
        return []  # "$50-$70k" does not start at $50
    if not low[0].unit and float(low[0].plain) <= float(high[0].plain):
        low = [low[0]._replace(unit=high[0].unit)]
    return [low, high]


def quantities_in(cell: Any) -> list[Quantity]:
    """With either decimal mark."""
    text = str(cell).lstrip(OPEN_END)
    return [term for end in ends(text, "point") or ends(text, "comma") for term in end]


def unit_key(unit: str) -> str:
    """Equal for "year" and "Years", but not for "mW" and "MW"."""
    unit = unit.removesuffix(".")
    if len(unit) > 2:
        return unit.casefold().removesuffix("s")
    return unit if unit[:1] in "mM" else unit.casefold()


def ratio(unit: str, wanted: str) -> float | None:
    """How many of the `wanted` make one."""
    one, other = unit_key(unit), unit_key(wanted)
    sizes = (f[one] / f[other] for f in FAMILIES.values() if one in f and other in f)
    return 1.0 if one == other else next(sizes, None)


def usual_unit(sample: Iterable[Any]) -> str:
    """The unit that nearly all have, or that of their family. A k or an M always multiplies."""
    found = [q for cell in sample for q in quantities_in(cell) if q.unit or float(q.plain)]
    counts = Counter(unit_key(q.unit) for q in found)
    for key, count in counts.most_common(1):
        unit = next(q.unit for q in found if unit_key(q.unit) == key)
        is_usual = count >= (max(len(found), 3) if key in _DOUBTFUL else 0.9 * len(found))
        if key and is_usual and (unit == "K" or not multiplies(unit)):
            return unit
    # Beside days, "6m" may be months, and beside "10k", "1500m" may be metres.
    is_long = any(q.unit == "m" and float(q.plain) >= 1000 for q in found)
    telling = counts.keys() - {"", "m", "b", "t", "k" * is_long}
    if counts.keys() & {"m", "M"} and telling & _DAYS and telling <= _DAYS | {"M"}:
        return ""
    for base, family in FAMILIES.items() if telling else ():
        fitting = sum(n for key, n in counts.items() if (key or "1") in family)
        if fitting >= 0.9 * len(found) and family.keys() & counts.keys():
            return base
    return ""


def converts(unit: str) -> bool:
    return any(unit_key(unit) in family for family in FAMILIES.values())


def multiplies(unit: str) -> bool:
    """Whatever its company. The others may be metres, bytes or tonnes."""
    return unit not in ("m", "b", "B", "t", "T") and unit_key(unit) in FAMILIES["1"]
