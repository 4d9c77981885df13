"""How many peers and records a swarm has, as each peer learns it by gossip.

Each peer draws a lot, and its priority is its records over that lot. The entries of highest
priority spread to everyone, unharmed by loss and duplicates. They are a priority sample (Duffield,
Lund and Thorup, 2007), which lists a small swarm whole and gives unbiased sums for a large one.

To forget peers that left, the count starts again in every epoch. Epochs are measured in hops, so
on a slow network they last as much longer as news takes to spread. Until a count has spread, or has
overtaken it, the estimate is what earlier epochs settled on.
"""

import random

import numpy as np

from gossip_learning.protocol.learning.model import Floats, Indices, Integers

SAMPLE_SIZE = 20
HOPS_PER_EPOCH = 64
# By this hop of its epoch, a count has spread through a million peers.
SPREAD_HOPS = 36
# A count that has yet to spread shows at once if it is this many times the settled one.
GROWTH = 2.0
# A count is averaged with the earlier ones, but those move it by no more than its usual error; and
# not at all if it differs from them by the second factor.
NOISE = 1.25
CHANGE = 3.0

# A row is numbers of 24 bits: the clock, the settled peers and records, then entries or zeros.
HEAD_SIZE = 3
ROW_SIZE = HEAD_SIZE + SAMPLE_SIZE
_CLOCK, _SETTLED, _ENTRIES = 0, slice(1, HEAD_SIZE), slice(HEAD_SIZE, None)
_BITS = 24
LARGEST = (1 << _BITS) - 1
# A settled number is log2(1 + it) in these units. An entry is 1 - log2(lot) in those, times 256,
# plus the place of the peer's number of records in `_COUNTS`.
_SETTLED_UNITS = 1 << 18
_LOT_UNITS = 2500
_COUNTS = np.concatenate([np.arange(32), np.rint(32 * 2 ** (np.arange(224) / 16))])
_WEIGHTS = np.rint(np.log2(np.maximum(_COUNTS, 1)) * _LOT_UNITS).astype(np.int64)


class Census:
    """A row for each peer of a process, and no row is ever computed from another."""

    def __init__(self, size: int, rng: random.Random) -> None:
        self.rows = np.zeros((size, ROW_SIZE), np.int32)
        self._rng = rng
        self._own = self._lots(size)
        # The peers and records that each row's entries add up to.
        self._counted = np.zeros((size, 2))
        # The rows that each peer has heard in its epoch.
        self.heard = np.zeros(size, np.int32)
        self.forget_others(np.arange(size))

    def set_records(self, counts: Integers) -> None:
        """A greater number shows at once, and a smaller one from the next epoch on."""
        places = np.searchsorted((_COUNTS[1:] + _COUNTS[:-1]) / 2, counts)
        self._own = self._own >> 8 << 8 | places
        self._add(np.arange(len(counts)), self._own[:, None])

    def forget_others(self, peers: Indices) -> None:
        self.rows[peers, _CLOCK + 1 :] = self.heard[peers] = 0
        self._add(peers, self._own[peers, None])

    def estimates(self, peers: Indices) -> Floats:
        """For each of `peers`, the swarm's peers and records."""
        rows = self.rows[peers]
        has_spread = (rows[:, _CLOCK] % HOPS_PER_EPOCH >= SPREAD_HOPS) & (rows[:, -1] > 0)
        return np.where(has_spread[:, None], self._blended(peers), self.steady_estimates(peers))

    def steady_estimates(self, peers: Indices) -> Floats:
        """For the learner: these fall only when an epoch ends."""
        rows, counted = self.rows.take(peers, axis=0), self._counted.take(peers, axis=0)
        settled = _decoded(rows[:, _SETTLED])
        margin = np.where(rows[:, -1:], GROWTH, 1.0)
        return np.where(counted > margin * settled, counted, settled)

    def ahead_of(self, peers: Indices) -> Integers:
        """For each of `peers`, how many others that hold records it knows to outrank it."""
        entries, own = self.rows[peers, _ENTRIES], self._own[peers, None]
        outranks = _ranked(entries) > _ranked(own)
        counts: Integers = (outranks & (entries & 255 > 0) & (entries >> 8 != own >> 8)).sum(axis=1)
        return counts

    def merge(self, peers: Indices, heard: Integers) -> None:
        """Each of `peers`, named once, has received a row."""
        self.heard[peers] += 1
        clocks, theirs = self.rows[peers, _CLOCK], heard[:, _CLOCK]
        # Clocks wrap around, so that no forged one is the last.
        ahead = (theirs - clocks) & LARGEST <= LARGEST // 2
        current = theirs // HOPS_PER_EPOCH == clocks // HOPS_PER_EPOCH
        if (late := ahead & ~current).any():
            news, known = heard[late, _SETTLED], self.rows[peers[late], _SETTLED]
            self._begin_epoch(peers[late], np.where(news, news, known))
            current |= late
        rows = self.rows.take(peers, axis=0)
        rows[:, _CLOCK] = np.where(ahead, (theirs + 1) & LARGEST, clocks)
        np.maximum(rows[:, _SETTLED], heard[:, _SETTLED] * current[:, None], out=rows[:, _SETTLED])
        self.rows[peers] = rows
        if (differs := current & (rows[:, _ENTRIES] != heard[:, _ENTRIES]).any(axis=1)).any():
            self._add(peers[differs], heard[differs, _ENTRIES])
        if (ending := ahead & (rows[:, _CLOCK] % HOPS_PER_EPOCH == 0)).any():
            self._begin_epoch(peers[ending], self._settle(peers[ending]))

    def _blended(self, peers: Indices) -> Floats:
        """A sample that is not full is exact."""
        rows, counted = self.rows[peers], self._counted[peers]
        settled = _decoded(rows[:, _SETTLED])
        noise = (rows[:, -1:] > 0) & (counted < CHANGE * settled) & (settled < CHANGE * counted)
        mean = np.sqrt(settled * counted).clip(counted / NOISE, counted * NOISE)
        return np.where(noise, mean, counted)

    def _settle(self, peers: Indices) -> Integers:
        units = np.log2(1 + self._blended(peers)) * _SETTLED_UNITS
        codes: Integers = np.rint(units).astype(np.int32)
        return codes.clip(0, LARGEST)

    def _begin_epoch(self, peers: Indices, settled: Integers) -> None:
        self._own[peers] = self._lots(len(peers)) | self._own[peers] & 255
        self.forget_others(peers)
        self.rows[peers, _SETTLED] = settled

    def _add(self, peers: Indices, news: Integers) -> None:
        entries = np.concatenate([self.rows[peers, _ENTRIES], news], axis=1, dtype=np.int32)
        entries.sort()
        # Of a peer's entries, which have the same lot, keep the one with the most records.
        entries[:, :-1] *= entries[:, :-1] >> 8 != entries[:, 1:] >> 8
        best = np.sort(_ranked(entries))[:, : -SAMPLE_SIZE - 1 : -1]
        self.rows[peers, _ENTRIES] = best & LARGEST
        # The last entry of a full sample is the threshold that gives the others their chances.
        places, threshold = best[:, :-1] & 255, best[:, -1:] >> _BITS
        shortfall = np.maximum(threshold - _WEIGHTS.take(places), 0) / _LOT_UNITS
        stands_for = np.exp2(shortfall) * (best[:, :-1] > 0)
        self._counted[peers, 0] = stands_for.sum(axis=1)
        self._counted[peers, 1] = np.vecdot(stands_for, _COUNTS.take(places))

    def _lots(self, count: int) -> Integers:
        lots = (np.frombuffer(self._rng.randbytes(4 * count), "<u4") + 1.0) / (1 << 32)
        codes: Integers = np.minimum(1 - np.log2(lots) * _LOT_UNITS, 0xFFFF).astype(np.int64)
        return codes << 8


def _ranked(entries: Integers) -> Integers:
    """With each one's priority in the bits above it."""
    ranked: Integers = entries | ((entries >> 8) + _WEIGHTS.take(entries & 255)) << _BITS
    return ranked


def _decoded(settled: Integers) -> Floats:
    numbers: Floats = np.exp2(settled / _SETTLED_UNITS) - 1
    return numbers
