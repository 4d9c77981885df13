"""How well records and cases fit a task: which of their values are missing, unlisted or far out.

What is said of them names features, and never a value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from typing_extensions import TypedDict

from gossip_learning.protocol.errors import InputError, listing, quoted, unused
from gossip_learning.protocol.model.slice import Example, Rows
from gossip_learning.protocol.per_peer import Floats, Integers
from gossip_learning.protocol.task.encoder import Encoder, Record
from gossip_learning.protocol.task.schema import Category, Label, Task
from gossip_learning.protocol.task.spellings import MAX_VALUE, Finder, Scalar, is_missing
from gossip_learning.protocol.task.typical import bounds_of, numbers_of, place_of

# A number is outside if it lies further from `typical` than that is wide, or is under a quarter of
# all typical values. Honest long tails reach there too, so it takes FEWEST such records to make a
# problem, or one that is ABSURD widths away.
FEWEST, ABSURD = 5, 10
# Records can stop fitting, so this many of the latest are also judged by themselves.
LATEST = 20
_MISSING, _UNLISTED = 1, 2
_VALUES_AT_ONCE = 1 << 16


class Shares(TypedDict):
    """Of all records, those whose value is missing, not among `values`, or far from `typical`."""

    missing: float
    unlisted: float
    outside: float


@dataclass(frozen=True)
class Tally:
    records: int
    # How many records are missing or unlisted, by feature.
    gaps: Integers
    # How many are outside or absurd, by dense column, and then for the label.
    far: Integers

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.records + other.records, self.gaps + other.gaps, self.far + other.far)

    def __sub__(self, other: "Tally") -> "Tally":
        return Tally(self.records - other.records, self.gaps - other.gaps, self.far - other.far)


class Fit:
    def __init__(self, task: Task, encoder: Encoder) -> None:
        self._encoder = encoder
        self._names = [feature.name for feature in task.features]
        self._finders = {
            at: Finder(feature.values)
            for at, feature in enumerate(task.features)
            if isinstance(feature, Category) and feature.values
        }
        self._remembered = lru_cache(1024, typed=True)(self._check)
        width = encoder.dense_width + 1
        # For outside and for absurd, the middle of what is not, and how far that reaches.
        self._middle, self._reach = np.zeros((2, 1, width)), np.full((2, 1, width), np.inf)
        # The columns of each number that has units.
        self._places: dict[str, slice] = {}
        for number in numbers_of(task):
            if number.typical or number.range:
                is_label = isinstance(number, Label)
                name = unused(number.name, self._names) if is_label else number.name
                self._places[name] = at = place_of(number, encoder)
                low, high = bounds_of(number).reshape(2, -1)
                size = np.where(high > low, high - low, MAX_VALUE)
                least = np.maximum(low - size, np.where(low > 0, low / 4, -np.inf))
                most = np.minimum(high + size, np.where(high < 0, high / 4, np.inf))
                self._middle[:, 0, at] = (least + most) / 2, (low + high) / 2
                self._reach[:, 0, at] = (most - least) / 2, (ABSURD + 0.5) * size
        self._usual = self._middle[0, :, :-1], self._reach[0, :, :-1]
        self.nothing = Tally(0, np.zeros((2, len(self._names)), int), np.zeros((2, width), int))

    def example(self, record: Record, is_new: bool = True) -> Example:
        """With its gaps. A misspelt category is refused, unless the record is already held."""
        example, gaps = self._encoder.example(record), self.gaps(record, is_new)
        return replace(example, gaps=gaps) if any(gaps) else example

    def gaps(self, record: Record, is_new: bool = True) -> bytes:
        """For each feature of a valid record, whether it is missing or unlisted."""
        values = self._encoder.in_order(record["features"])
        gaps = bytearray(v != v if type(v) is float else is_missing(v) for v in values)
        for at in self._finders:
            gaps[at] = self._gap(at, values[at], "features" if is_new else "")
        return bytes(gaps)

    def of_records(self, examples: Sequence[Example]) -> Tally:
        total, step = self.nothing, _VALUES_AT_ONCE // self._middle.shape[-1] + 1
        for start in range(0, len(examples), step):
            part = examples[start : start + step]
            gaps = np.frombuffer(b"".join(each.gaps for each in part), np.uint8)
            gaps = gaps.reshape(-1, len(self._names))
            dense = np.concatenate([each.row.dense for each in part])
            far = self._far(np.column_stack([dense, [each.label for each in part]]))
            total += Tally(len(part), np.sum([gaps == _MISSING, gaps == _UNLISTED], axis=1), far)
        return total

    def of_cases(self, instances: Sequence[object], rows: Rows, first: int = 0) -> Tally | None:
        """None if there is nothing to note, which is found out quickly."""
        gaps = None
        for row, instance in enumerate(instances if self._finders else (), first):
            values = self._encoder.in_order(instance)
            for at in self._finders:
                if self._gap(at, values[at], f"instances[{row}]") == _UNLISTED:
                    gaps = self.nothing.gaps.copy() if gaps is None else gaps
                    gaps[1, at] += 1
        middle, reach = self._usual
        if gaps is None and not np.count_nonzero(abs(rows.dense - middle) > reach):
            return None
        far = self._far(np.column_stack([rows.dense, [np.nan] * len(instances)]))
        return Tally(len(instances), self.nothing.gaps if gaps is None else gaps, far)

    def shares(self, tally: Tally) -> dict[str, Shares]:
        """By name. A label that is a number is there too, and a vector has its worst index's."""
        counts = [self._gaps(tally, 0), self._gaps(tally, 1), self._outside(tally, 0)]
        shares: dict[str, Shares] = {}
        for name in [*self._names, *self._places]:
            missing, unlisted, outside = (n.get(name, 0) / max(tally.records, 1) for n in counts)
            shares[name] = Shares(missing=missing, unlisted=unlisted, outside=outside)
        return shares

    def notes(self, tally: Tally | None, records: int) -> list[str]:
        """For the answer to a request with so many records or cases."""
        if not tally:
            return []
        found = {
            "not among the task's values, and counted as missing": self._gaps(tally, 1),
            "far outside the task's typical values": self._outside(tally, 0),
        }
        return [
            f"{what}: {listing(f'{quoted(name)} in {n} of {records}' for name, n in names)}"
            for what, counts in found.items()
            if (names := [each for each in counts.items() if each[1]])
        ]

    def mostly_outside(self, tally: Tally) -> list[str]:
        far, absurd, half = self._outside(tally, 0), self._outside(tally, 1), tally.records / 2
        return [name for name, n in far.items() if n > half and (n >= FEWEST or absurd[name])]

    def problem(self, *tallies: Tally) -> str | None:
        unlisted, outside = [], []
        for tally in tallies:
            unlisted += [name for name, n in self._gaps(tally, 1).items() if 2 * n > tally.records]
            outside += self.mostly_outside(tally)
        found = {
            "not among the task's `values`": unlisted,
            "far outside `typical`, as in another unit": outside,
        }
        causes = [f"{_named(names)} is mostly {what}" for what, names in found.items() if names]
        return f"the records do not fit the task: {', and '.join(causes)}" if causes else None

    def _gap(self, at: int, value: Scalar | None, place: str) -> int:
        """With a `place` to name, a near miss is refused."""
        if value is None:
            return _MISSING
        try:
            is_short = type(value) is not str or len(value) < 256
            return (self._remembered if is_short else self._check)(at, value, bool(place))
        except InputError as error:
            advice = "if it is another, list it in the task, or leave it out"
            raise InputError(f"{place}: {quoted(self._names[at])}: {error}", advice) from None

    def _check(self, at: int, value: Scalar, is_new: bool) -> int:
        if self._finders[at].position(value) is not None:
            return 0
        if is_missing(value):
            return _MISSING
        if is_new:
            self._finders[at].refuse_near_miss(value)
        return _UNLISTED

    def _far(self, values: Floats) -> Integers:
        is_far = abs(values - self._middle) > self._reach
        if not self._encoder.for_model:  # its missing values have become zeros
            is_far &= values != 0
        counts: Integers = is_far.sum(axis=1)
        return counts

    def _gaps(self, tally: Tally, kind: int) -> dict[str, int]:
        return dict(zip(self._names, tally.gaps[kind].tolist(), strict=True))

    def _outside(self, tally: Tally, degree: int) -> dict[str, int]:
        return {name: int(tally.far[degree, at].max()) for name, at in self._places.items()}


def _named(names: Sequence[str]) -> str:
    return listing(map(quoted, dict.fromkeys(names)))
