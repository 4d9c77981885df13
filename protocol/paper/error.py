"""How often a swarm's models are wrong, as each peer learns it by gossip and with no test set.

A peer scores arriving models on its records before it learns from them, and passes on a running
mean of that and of what it has heard. Each mean is weighted by records. So every record counts the
same whoever holds it, and a newcomer's zeros say nothing.

What a peer shows is a second running mean, of what it has heard only, so that its own records count
no more than any others.
"""

import math
import struct

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Floats, Indices, Integers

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


class ErrorEstimate:
    """An `Estimate`, whose reports are a mean error and a weight, which counts records.

    A loss is 1 for a wrong class, or the square of a number's error.
    """

    def __init__(self, regression: bool, peers: int) -> None:
        self._regression = regression
        # Each has two arrays: the loss times the weight, and the weight.
        self._passed, self._shown, self._score = map(list, np.zeros((3, 2, peers)))
        self._arrivals = np.zeros(peers, int)

    def shown(self, rows: Indices) -> Floats:
        """The 0-1 error or the RMSE."""
        return self._error(self._shown, rows)

    def wants_score(self, rows: Indices) -> Flags:
        """Whether the next model that arrives is to be scored."""
        arrivals = self._arrivals[rows]
        wants: Flags = (arrivals < FIRST_ARRIVALS) | (arrivals % ARRIVALS_PER_SCORE == 0)
        return wants

    def on_score(self, rows: Indices, loss: Floats, records: Floats) -> None:
        """Each peer has found this mean loss on so many records."""
        is_sound = loss.astype(float) < MAX_LOSS
        totals, weights = self._score
        totals[rows], weights[rows] = np.where(is_sound, loss, 0.0) * records, records * is_sound

    def on_arrival(self, rows: Indices) -> None:
        _move(self._passed, rows, [each[rows] for each in self._score], SCORE_RATE)
        self._arrivals[rows] += 1

    def reports(self, rows: Indices) -> Floats:
        return np.array([self._error(self._passed, rows), self._passed[1][rows]]).T

    def merge(self, rows: Indices, heard: Floats) -> None:
        error, weight = heard.T[0], np.minimum(heard.T[1], MAX_WEIGHT)
        loss = error**2 if self._regression else np.minimum(error, 1.0)
        _move(self._passed, rows, [loss * weight, weight], 0.5)
        _move(self._shown, rows, [loss * weight, weight], SHOWN_RATE)

    def forget(self, rows: Indices) -> None:
        for each in (*self._passed, *self._shown, *self._score, self._arrivals):
            each[rows] = 0

    def pack(self, report: Floats) -> bytes:
        error, weight = report.tolist()
        return _PACKED.pack(min(error, _LARGEST_FLOAT32), weight) if weight else b""

    def unpack(self, packed: bytes) -> Floats | None:
        if len(packed) != _PACKED.size:
            return None
        error, weight = _PACKED.unpack(packed)
        is_sound = 0 <= error < math.inf and 0 <= weight < math.inf
        return np.array([error, weight]) if is_sound else None

    def sizes(self, reports: Floats) -> Integers:
        return (reports[:, 1] > 0) * _PACKED.size

    def _error(self, mean: list[Floats], rows: Indices) -> Floats:
        loss = mean[0][rows] / (mean[1][rows] + 1e-300)
        return loss**0.5 if self._regression else loss


def _move(mean: list[Floats], rows: Indices, towards: list[Floats], rate: float) -> None:
    for ours, theirs in zip(mean, towards, strict=True):
        ours[rows] += rate * (theirs - ours[rows])
