"""How often a swarm's models are wrong, as each peer learns it by gossip and with no test set.

A peer scores arriving models on its records before it learns from them, and passes on a running
mean of that and of what it has heard. Each mean is weighted by records. So every record counts the
same whoever holds it, and a newcomer's zeros say nothing.

What a peer shows is a second running mean, of what it has heard only, so that its own records count
no more than any others.
"""

import math
import struct
from dataclasses import dataclass

from gossip_learning.protocol.estimates import Estimate
from gossip_learning.protocol.per_peer import PerPeer, Value, any_of, maximum, minimum, where

# Scoring costs half as much as learning. So after its first few arrivals, a peer scores only one in
# this many, and lets that score stand for the others.
ARRIVALS_PER_SCORE = 4
FIRST_ARRIVALS = 5
# The rates of the two running means: the one that a peer passes on, and the one that it shows.
SCORE_RATE = 0.1
SHOWN_RATE = 0.04
# No peer holds more records, so a forged weight fades as soon as an honest one could.
MAX_WEIGHT = 1 << 17
# A greater loss comes of a model that has overflowed.
MAX_LOSS = 1e70

_PACKED = struct.Struct("<2f")
_LARGEST_FLOAT32 = 3.4028234663852886e38


@dataclass(slots=True)
class ErrorReport(Value):
    """`weight` counts records. The error travels as a mean, and is kept as a weighted sum."""

    error: PerPeer = 0.0
    weight: PerPeer = 0.0

    def towards(self, other: "ErrorReport", rate: float) -> "ErrorReport":
        return ErrorReport(
            self.error + rate * (other.error - self.error),
            self.weight + rate * (other.weight - self.weight),
        )


class ErrorEstimate(Estimate[ErrorReport]):
    """A loss is 1 for a wrong class, or the square of a number's error."""

    _passed: ErrorReport
    _shown: ErrorReport
    _score: ErrorReport
    _arrivals: PerPeer

    def __init__(self, regression: bool) -> None:
        self._regression = regression
        self.forget()

    def shown(self) -> PerPeer:
        """The 0-1 error or the RMSE."""
        return self._means(self._shown).error

    @property
    def wants_score(self) -> PerPeer:
        """Whether the next model that arrives is to be scored."""
        return (self._arrivals < FIRST_ARRIVALS) | (self._arrivals % ARRIVALS_PER_SCORE == 0)

    def on_score(self, loss: PerPeer, records: PerPeer) -> None:
        """The peer has found this mean loss on so many records."""
        is_sound = loss < MAX_LOSS
        self._score = ErrorReport(where(is_sound, loss, 0.0) * records, is_sound * records)

    def on_arrival(self) -> None:
        self._passed = self._passed.towards(self._score, SCORE_RATE)
        self._arrivals += 1

    def report(self) -> ErrorReport:
        return self._means(self._passed)

    def merge(self, heard: ErrorReport) -> None:
        loss = heard.error**2 if any_of(self._regression) else minimum(heard.error, 1.0)
        weight = minimum(heard.weight, MAX_WEIGHT)
        sums = ErrorReport(loss * weight, weight)
        self._passed = self._passed.towards(sums, 0.5)
        self._shown = self._shown.towards(sums, SHOWN_RATE)

    def forget(self) -> None:
        self._passed = self._shown = self._score = ErrorReport()
        self._arrivals = 0

    @staticmethod
    def pack(report: ErrorReport) -> bytes:
        if not report.weight:
            return b""
        return _PACKED.pack(min(report.error, _LARGEST_FLOAT32), report.weight)

    @staticmethod
    def unpack(packed: bytes) -> ErrorReport | None:
        if len(packed) != _PACKED.size:
            return None
        error, weight = _PACKED.unpack(packed)
        is_sound = 0 <= error < math.inf and 0 <= weight < math.inf
        return ErrorReport(error, weight) if is_sound else None

    @staticmethod
    def size(report: ErrorReport) -> PerPeer:
        return (report.weight > 0) * _PACKED.size

    def _means(self, sums: ErrorReport) -> ErrorReport:
        records = maximum(sums.weight, 1e-300)
        loss = sums.error / records
        error = loss**0.5 if any_of(self._regression) else loss
        return ErrorReport(error, sums.weight)
