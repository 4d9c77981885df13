"""Where in the day, the week and the year a moment lies. It counts as the local time it shows."""

import math
import re
from datetime import date, time

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import Part
from gossip_learning.protocol.task.spellings import is_missing

# The first three have a column for each of their values. The others are a wave that goes round
# once in that time, as its sine and cosine. So each part has a length of 1.
WIDTHS: dict[Part, int] = {"hour": 24, "weekday": 7, "month": 12, "day": 2, "week": 2, "year": 2}
_HALVES = re.compile(r"(\d{4}[-W\d]{3,6})(?:[Tt ](.+))?|T?(\d\d:.+)")


def read_time(value: object) -> tuple[date | None, time | None]:
    """From ISO 8601. Either may be missing."""
    try:
        if isinstance(value, str) and (found := _HALVES.fullmatch(value.strip())):
            day, clock = found[1], found[2] or found[3]
            return date.fromisoformat(day) if day else None, (
                time.fromisoformat(clock) if clock else None
            )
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
        elif width == 2:
            columns += math.sin(math.tau * place), math.cos(math.tau * place)
        else:
            columns += [0.0] * width
            columns[int(place) - width] = 1.0
    return columns
