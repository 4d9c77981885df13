"""Where one column's values add up, and how unlikely that is by chance."""

import math
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Floats, Indices

SAMPLE = 2000
# A few small numbers often add up, so a sum loses this many bits.
CHEAP = 1.5


class Evidence(NamedTuple):
    is_filled: Flags
    adds_up: Flags
    bits: Floats
    # How many times a usual value the total is, as far as its parts explain that.
    size: Floats


class Summand:
    """An `order` lists rows, and a start or an end is a place in that list."""

    def __init__(self, column: Floats, rows: Indices) -> None:
        self._column = column
        self.sample = sample = self.values(rows[:: len(rows) // SAMPLE + 1])
        # The size of the last digit that the values were written with.
        least = max(abs(sample).max() * 1e-12, 1e-100)
        sizes = (10.0**power for power in range(6, -9, -1))
        fitting = (s for s in sizes if abs(sample - (sample / s).round() * s).max() <= least)
        self._digit = max(next(fitting, 0), 10 * least)
        self.usual = np.median(abs(sample[sample != 0])) + least if sample.any() else math.inf

    def values(self, order: Indices) -> Floats:
        return np.where(np.isnan(values := self._column[order].astype(float)), 0, values)

    def links(self, order: Indices, starts: Indices, ends: Indices) -> Indices:
        """Pairs of these, in which the value at the end is the sum of those from the start on."""
        values = self.values(order)
        sums, ends = np.append(0, values.cumsum()), ends[abs(values[ends]) > 2**CHEAP * self._digit]
        ranked = starts[sums[starts].argsort(kind="stable")]
        at = sums[ranked].searchsorted(sums[ends] - values[ends] - self._digit / 2)
        starts, ends = np.r_[0 * ends, ranked[at - 1], ranked[at % len(ranked)]], np.tile(ends, 3)
        miss = sums[ends] - sums[starts] - values[ends]
        return np.array([starts, ends])[:, miss**2 < self._digit**2 * (ends - starts)]

    def weigh(self, order: Indices, starts: Indices, ends: Indices, spread: float) -> Evidence:
        """`spread` is what other columns leave open of it. If they fix it, it proves nothing."""
        values, digit, known = self.values(order), self._digit, np.sort(abs(self.sample))
        sums, counts = (np.append(0, each.cumsum()) for each in (values, values != 0))
        total, parts = abs(values[ends]), counts[ends] - counts[starts]
        miss = abs(sums[ends] - sums[starts] - values[ends])
        adds_up = (miss <= digit * np.sqrt(parts)) & (total > 0)  # but for rounding
        # A multiple of its last part is hit more easily, and so is a value that recurs.
        pair = np.array([total, values[counts.searchsorted(counts[ends]) - 1]]) / digit
        step = digit * np.gcd(*pair.clip(-1e18, 1e18).round().astype(np.int64)).clip(1) + 4 * miss
        again = known.searchsorted(total, "right") - known.searchsorted(total) - 2  # it, and a copy
        chance = step / (np.minimum(total, 3 * np.sqrt(parts) * spread) + digit)
        bits = -np.log2(np.maximum(chance, again / len(known))) - CHEAP
        has_say = adds_up & (parts > 1) & (bits > 0)
        size = np.maximum(has_say * np.minimum(total / self.usual, parts), 1)
        return Evidence(total > 0, adds_up, has_say * bits + np.log2(size), size)
