"""How many peers and records a swarm has, as each peer learns it by gossip.

Each peer draws a random key between 0 and 1, and its priority is its records over that key. The
entries of highest priority spread to everyone, unharmed by loss and duplicates. They are a priority
sample (Duffield, Lund and Thorup, 2007), which lists a small swarm whole and gives unbiased sums
for a large one.

To forget peers that left, the count starts again in every epoch. Epochs are measured in hops, so
on a slow network they last as much longer as news takes to spread. Until a count has spread, or has
overtaken it, the estimate is what earlier epochs settled on.
"""

import random

import numpy as np

from gossip_learning.protocol.per_peer import Floats, Indices, Integers, greater, only

SAMPLE_SIZE = 20
HOPS_PER_EPOCH = 64
# By this hop of its epoch, a count has spread through a million peers.
SPREAD_HOPS = 36
# A count that has not spread yet is shown at once if it is this many times the settled one.
GROWTH = 2.0
# A count is averaged with earlier ones, which may move it by the factor NOISE at most. If it
# differs from them by the factor CHANGE, the swarm has changed, and they are ignored.
NOISE = 1.25
CHANGE = 3.0
# With each count heard, `records` falls to no less than this share: a brief dip costs nothing.
RECORDS_KEPT = 0.9
# It falls only once a count has had time to spread, for any member can start the count again.
HEARD_BEFORE_FALL = 12

# The columns of a count: its clock, the peers and records that earlier epochs settled on, and this
# epoch's sample, from the highest priority down and then zeros. Every number has 24 bits.
CLOCK, SETTLED, ENTRIES, _COLUMNS = 0, slice(1, 3), slice(3, None), 3 + SAMPLE_SIZE
_BITS, _BYTES = 24, 3
LARGEST = (1 << _BITS) - 1
_SIZES = range(3 * _BYTES, _COLUMNS * _BYTES + 1, _BYTES)
# A settled number is log2(1 + it) in these units. An entry is 1 - log2(key) in those, times 256,
# plus the place of the peer's number of records in `_COUNTS`.
_SETTLED_UNITS = 1 << 18
_KEY_UNITS = 2500
_COUNTS = np.concatenate([np.arange(32), np.rint(32 * 2 ** (np.arange(224) / 16))])
_WEIGHTS = np.rint(np.log2(np.maximum(_COUNTS, 1)) * _KEY_UNITS).astype(np.int64)


class Census:
    """An `Estimate`, whose reports are counts."""

    def __init__(self, rng: random.Random, peers: int) -> None:
        self._rng = rng
        self._counts = np.zeros((peers, _COLUMNS), np.int32)
        # The peers and records to show while a count is spreading, and once it has spread.
        self._shown: Floats = np.zeros((peers, 2, 2))
        self._is_full = np.full(peers, False)
        # The most records that one of the entries has.
        self.most_held = np.zeros(peers)
        # This peer's entry, and the counts that it has heard in this epoch.
        self._own, self._heard = np.zeros((2, peers), int)
        # The records behind the peer's model. Unlike the count, this outlasts being cut off.
        self.records = np.zeros(peers)

    def set_records(self, rows: Indices, held: Integers) -> None:
        """A greater number shows at once, and a smaller one from the next epoch on."""
        keys = self._own[rows] >> 8 << 8 if self._own[rows].any() else self._new_keys(rows)
        self._own[rows] = keys | np.searchsorted((_COUNTS[1:] + _COUNTS[:-1]) / 2, held)
        self._add(rows, self._own[rows][..., None])

    def shown(self, rows: Indices) -> tuple[Floats, Floats]:
        """The swarm's peers and records."""
        has_spread = self._counts[rows, CLOCK] % HOPS_PER_EPOCH // SPREAD_HOPS  # 0 or 1
        shown = self._shown[rows, has_spread * self._is_full[rows]].T
        return shown[0], shown[1]

    def rank(self, rows: Indices) -> Integers:
        """How many others that hold records the peer knows to have a higher priority."""
        entries, own = self._counts[rows, ENTRIES], self._own[rows][..., None]
        outranks = (_ranked(entries) > _ranked(own)) & (entries >> 8 != own >> 8)
        ranks: Integers = (outranks & (entries & 255 > 0)).sum(axis=-1)
        return ranks

    def reports(self, rows: Indices) -> Integers:
        return self._counts.take(rows, 0)

    def merge(self, rows: Indices, heard: Integers) -> None:
        self._heard[rows] += 1
        self._advance(rows, heard)
        steady, records = self._shown[rows, 0].T, self.records[rows]
        kept = records - records * (1 - RECORDS_KEPT) * (self._heard[rows] > HEARD_BEFORE_FALL)
        # Forged entries can push out all that hold records, but not without counting as peers.
        self.records[rows] = greater(greater(steady[0], steady[1]), kept)

    def forget(self, rows: Indices, settled: Integers | int = 0) -> None:
        """These peers count anew: they have been cut off, or an epoch has `settled` on that."""
        self._counts[rows, SETTLED], self._counts[rows, ENTRIES], self._heard[rows] = settled, 0, 0
        self._add(rows, self._own[rows][..., None])

    def pack(self, report: Integers) -> bytes:
        octets = bytearray(report.astype(">u4"))
        del octets[::4]
        return bytes(octets[: _BYTES * max(-(-len(octets.rstrip(b"\0")) // _BYTES), 3)])

    def unpack(self, packed: bytes) -> Integers | None:
        if len(packed) not in _SIZES:
            return None
        # A number travels in three bytes, the highest first, and is held in four.
        octets, words = packed.ljust(_COLUMNS * _BYTES, b"\0"), bytearray(_COLUMNS * 4)
        words[2::4], words[1::4], words[::4] = octets[::3], octets[1::3], octets[2::3]
        return np.frombuffer(words, "<i4")

    def sizes(self, reports: Integers) -> Integers:
        sizes: Integers = _BYTES * (3 + (reports[:, ENTRIES] > 0).sum(axis=-1))
        return sizes

    def _advance(self, rows: Indices, heard: Integers) -> None:
        ours, theirs = self._counts[rows, CLOCK], heard.T[CLOCK]
        # Clocks wrap around, so that no forged one is the last.
        is_ahead = (theirs - ours) & LARGEST <= LARGEST // 2
        our_epoch, their_epoch = ours // HOPS_PER_EPOCH, theirs // HOPS_PER_EPOCH
        if late := only(is_ahead & (their_epoch != our_epoch), rows, heard):
            told = late[1][..., SETTLED]
            self._begin_epoch(late[0], np.where(told, told, self._counts[late[0], SETTLED]))
        self._counts[rows, CLOCK] = clock = ours + (((theirs + 1) & LARGEST) - ours) * is_ahead
        # For most of an epoch, all peers have the same sample, which its bytes show the quickest.
        known, told = self._counts[rows, 1:], heard[..., 1:]
        is_current = is_ahead | (their_epoch == our_epoch)
        if known.tobytes() != told.tobytes() and (
            informed := only((known != told).any(axis=-1) & is_current, rows, heard)
        ):
            peers, news = informed
            settled = np.maximum(self._counts[peers, SETTLED], news[..., SETTLED])
            self._counts[peers, SETTLED] = settled
            self._add(peers, news[..., ENTRIES])
        if ending := only(is_ahead & (clock % HOPS_PER_EPOCH == 0), rows):
            units = np.rint(np.log2(1 + self._shown[ending[0], 1]) * _SETTLED_UNITS)
            self._begin_epoch(*ending, np.minimum(units, LARGEST).astype(int))

    def _begin_epoch(self, rows: Indices, settled: Integers) -> None:
        self._own[rows] = self._new_keys(rows) | self._own[rows] & 255
        self.forget(rows, settled)

    def _add(self, rows: Indices, news: Integers) -> None:
        """Takes these entries into the sample, and works out what follows from it."""
        counts = self._counts.take(rows, 0)
        entries = np.concatenate([counts[..., ENTRIES], news], axis=-1, dtype=np.int32)
        entries.sort()
        # Of a peer's entries, which have the same key, keep the one with the most records.
        entries[..., :-1] *= entries[..., :-1] >> 8 != entries[..., 1:] >> 8
        best = np.sort(_ranked(entries))[..., : -SAMPLE_SIZE - 1 : -1]
        self._counts[rows, ENTRIES] = best & LARGEST
        self._is_full[rows] = is_full = best[..., -1] > 0
        # The last entry of a full sample is the threshold that gives the others their chances.
        places, threshold = best[..., :-1] & 255, best[..., -1:] >> _BITS
        shortfall = np.maximum(threshold - _WEIGHTS.take(places), 0) / _KEY_UNITS
        stands_for = np.exp2(shortfall) * (best[..., :-1] > 0)
        self.most_held[rows] = _COUNTS.take(places.max(axis=-1))
        counted = np.array([stands_for.sum(axis=-1), np.vecdot(stands_for, _COUNTS.take(places))])
        settled = 2.0 ** (counts[..., SETTLED].T / _SETTLED_UNITS) - 1
        # What is shown falls only when an epoch ends.
        has_grown = counted > np.where(is_full, GROWTH, 1.0) * settled
        self._shown[rows, 0] = np.where(has_grown, counted, settled).T
        # A finished count is averaged with earlier ones. A sample that is not full is exact.
        is_noise = is_full & (counted < CHANGE * settled) & (settled < CHANGE * counted)
        mean = np.minimum(np.maximum((settled * counted) ** 0.5, counted / NOISE), counted * NOISE)
        self._shown[rows, 1] = np.where(is_noise, mean, counted).T

    def _new_keys(self, rows: Indices) -> Integers:
        drawn = np.frombuffer(self._rng.randbytes(4 * rows.size), "<u4").reshape(rows.shape)
        codes: Floats = np.minimum(1 - np.log2((drawn + 1.0) / (1 << 32)) * _KEY_UNITS, 0xFFFF)
        return codes.astype(np.int64) << 8


def _ranked(entries: Integers) -> Integers:
    """The entries, each with its priority in the higher bits, so that they sort by priority."""
    ranked: Integers = entries | ((entries >> 8) + _WEIGHTS.take(entries & 255)) << _BITS
    return ranked
