"""Where in the day, the week and the year a moment lies. It counts as the local time it shows."""

import math
import re
from datetime import date, time

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import Part
from gossip_learning.protocol.task.spellings import is_missing

# A wave goes round once in that time, and its columns are its sine and cosine. The other parts have
# a column for each of their values. So each part has a length of 1.
WAVES: tuple[Part, ...] = ("day", "week", "year")
WIDTHS: dict[Part, int] = {"hour": 24, "weekday": 7, "month": 12, **dict.fromkeys(WAVES, 2)}
_HALVES = re.compile(r"(\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d))(?:[Tt ](.+))?|T?(\d\d:.+)")


def read_time(value: object) -> tuple[date | None, time | None]:
    """From ISO 8601. Either may be missing."""
    try:
        if isinstance(value, str) and (found := _HALVES.fullmatch(value.strip())):
            day, clock = date.fromisoformat(found[1]) if found[1] else None, found[2] or found[3]
            return day, time.fromisoformat(clock) if clock else None
    except ValueError:
        pass
    if is_missing(value):
        return None, None
    raise InputError("expected a date or a time in ISO 8601, as in 2024-03-31T17:45, or null")


def time_columns(value: object, parts: tuple[Part, ...]) -> list[float]:
    day, clock = read_time(value)
    # For a wave, the share of its round that has passed.
    places: dict[Part, float] = {}
    if clock:
        places = {"hour": clock.hour, "day": (60 * clock.hour + clock.minute) / 1440}
    if day:
        weekday, days = day.weekday(), day.toordinal()
        places |= {"weekday": weekday, "month": day.month - 1}
        places |= {"week": weekday / 7, "year": days / 365.2425 % 1}
    columns: list[float] = []
    for part in parts:
        place, width = places.get(part), WIDTHS[part]
        if place is None:
            columns += [math.nan] * width
        elif part in WAVES:
            columns += math.sin(math.tau * place), math.cos(math.tau * place)
        else:
            columns += [0.0] * width
            columns[int(place) - width] = 1.0
    return columns
