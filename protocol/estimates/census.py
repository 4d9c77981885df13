"""How many peers and records a swarm has, as each peer learns it by gossip.

Each peer draws a random key between 0 and 1, and its priority is its records over that key. The
entries of highest priority spread to everyone, unharmed by loss and duplicates. They are a priority
sample (Duffield, Lund and Thorup, 2007), which lists a small swarm whole and gives unbiased sums
for a large one.

To forget peers that left, the count starts again in every epoch. Epochs are measured in hops, so
on a slow network they last as much longer as news takes to spread. Until a count has spread, or has
overtaken it, the estimate is what earlier epochs settled on.
"""

import functools
import random
from dataclasses import dataclass

import numpy as np

from gossip_learning.protocol.estimates import Estimate
from gossip_learning.protocol.per_peer import (
    Integers,
    PerPeer,
    Value,
    among,
    any_of,
    count,
    differ,
    is_not,
    maximum,
    minimum,
    plain,
    where,
)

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

# Every number of a count has 24 bits.
_BITS, _BYTES = 24, 3
LARGEST = (1 << _BITS) - 1
_ENTRY_BITS = np.array(LARGEST, np.int32)
_HEAD_BYTES = 3 * _BYTES
_SIZES = range(_HEAD_BYTES, _HEAD_BYTES + _BYTES * SAMPLE_SIZE + 1, _BYTES)
# A settled number is log2(1 + it) in these units. An entry is 1 - log2(key) in those, times 256,
# plus the place of the peer's number of records in `_COUNTS`.
_SETTLED_UNITS = 1 << 18
_KEY_UNITS = 2500
_COUNTS = np.concatenate([np.arange(32), np.rint(32 * 2 ** (np.arange(224) / 16))])
_WEIGHTS = np.rint(np.log2(np.maximum(_COUNTS, 1)) * _KEY_UNITS).astype(np.int64)


@dataclass(slots=True)
class Count(Value):
    clock: PerPeer
    # What earlier epochs settled on, in `_SETTLED_UNITS`.
    peers: PerPeer
    records: PerPeer
    # This epoch's sample, from the highest priority down, and then zeros.
    entries: Integers


class Census(Estimate[Count]):
    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._clock = self._settled_peers = self._settled_records = 0
        self._entries: Integers = np.zeros(SAMPLE_SIZE, np.int32)
        self._is_full = False
        # What the entries add up to, and the most records that one of them has.
        self._counted_peers = self._counted_records = self.most_held = 0.0
        # This peer's entry, and the counts that it has heard in this epoch.
        self._own = self._heard = 0
        # The records behind the peer's model. Unlike the count, this outlasts being cut off.
        self.records = 0.0

    def set_records(self, held: PerPeer) -> None:
        """A greater number shows at once, and a smaller one from the next epoch on."""
        keys = self._own >> 8 << 8 if any_of(self._own) else self._new_keys()
        self._own = keys | plain(np.searchsorted((_COUNTS[1:] + _COUNTS[:-1]) / 2, held))
        self._add(np.asarray(self._own)[..., None])

    def shown(self) -> tuple[PerPeer, PerPeer]:
        """The swarm's peers and records."""
        has_spread = (self._clock % HOPS_PER_EPOCH >= SPREAD_HOPS) & self._is_full
        peers, records = (
            where(has_spread, self._blended(*sums), self._steady(*sums)) for sums in self._sums()
        )
        return peers, records

    def rank(self) -> PerPeer:
        """How many others that hold records the peer knows to have a higher priority."""
        entries, own = self._entries, np.asarray(self._own)[..., None]
        outranks = _ranked(entries) > _ranked(own)
        return plain((outranks & (entries & 255 > 0) & (entries >> 8 != own >> 8)).sum(axis=-1))

    def report(self) -> Count:
        return Count(self._clock, self._settled_peers, self._settled_records, self._entries)

    def merge(self, heard: Count) -> None:
        self._advance(heard)
        peers, records = [self._steady(*sums) for sums in self._sums()]
        kept = where(self._heard > HEARD_BEFORE_FALL, RECORDS_KEPT, 1.0) * self.records
        # Forged entries can push out all that hold records, but not without counting as peers.
        self.records = maximum(maximum(records, peers), kept)

    def forget(self) -> None:
        self._start_again(0, 0)

    @staticmethod
    def pack(report: Count) -> bytes:
        head = report.clock << 2 * _BITS | report.peers << _BITS | report.records
        return int.to_bytes(head, _HEAD_BYTES) + _packed_entries(report.entries.tobytes())

    @staticmethod
    def unpack(packed: bytes) -> Count | None:
        if len(packed) not in _SIZES:
            return None
        head, entries = (
            int.from_bytes(packed[:_HEAD_BYTES]),
            _unpacked_entries(packed[_HEAD_BYTES:]),
        )
        return Count(head >> 2 * _BITS, head >> _BITS & LARGEST, head & LARGEST, entries)

    @staticmethod
    def size(report: Count) -> PerPeer:
        return _HEAD_BYTES + _BYTES * count(report.entries > 0)

    def _advance(self, heard: Count) -> None:
        self._heard += 1
        clock = self._clock
        # Clocks wrap around, so that no forged one is the last.
        ahead = (heard.clock - clock) & LARGEST <= LARGEST // 2
        current = heard.clock // HOPS_PER_EPOCH == clock // HOPS_PER_EPOCH
        if any_of(late := ahead & is_not(current)):
            census, news = among(late, self, heard)
            peers = where(news.peers, news.peers, census._settled_peers)
            census._begin_epoch(peers, where(news.records, news.records, census._settled_records))
            current = current | late
        self._clock = clock = where(ahead, (heard.clock + 1) & LARGEST, clock)
        self._settled_peers = maximum(self._settled_peers, heard.peers * current)
        self._settled_records = maximum(self._settled_records, heard.records * current)
        if any_of(differs := current & differ(self._entries, heard.entries)):
            census, entries = among(differs, self, heard.entries)
            census._add(entries)
        if any_of(ending := ahead & (clock % HOPS_PER_EPOCH == 0)):
            [census] = among(ending, self)
            census._begin_epoch(*[_encoded(census._blended(*sums)) for sums in census._sums()])

    def _sums(self) -> list[tuple[PerPeer, PerPeer]]:
        """For peers and for records: the settled number, and this epoch's."""
        return [
            (2.0 ** (self._settled_peers / _SETTLED_UNITS) - 1, self._counted_peers),
            (2.0 ** (self._settled_records / _SETTLED_UNITS) - 1, self._counted_records),
        ]

    def _steady(self, settled: PerPeer, counted: PerPeer) -> PerPeer:
        """The number to show while a count is spreading. It falls only when an epoch ends."""
        return where(counted > where(self._is_full, GROWTH, 1.0) * settled, counted, settled)

    def _blended(self, settled: PerPeer, counted: PerPeer) -> PerPeer:
        """A finished count, averaged with earlier ones. A sample that is not full is exact."""
        is_noise = self._is_full & (counted < CHANGE * settled) & (settled < CHANGE * counted)
        mean = minimum(maximum((settled * counted) ** 0.5, counted / NOISE), counted * NOISE)
        return where(is_noise, mean, counted)

    def _begin_epoch(self, peers: PerPeer, records: PerPeer) -> None:
        self._own = self._new_keys() | self._own & 255
        self._start_again(peers, records)

    def _start_again(self, peers: PerPeer, records: PerPeer) -> None:
        self._settled_peers, self._settled_records, self._heard = peers, records, 0
        self._entries = np.zeros_like(self._entries)
        self._add(np.asarray(self._own)[..., None])

    def _add(self, news: Integers) -> None:
        entries = np.concatenate([self._entries, news], axis=-1, dtype=np.int32)
        entries.sort()
        # Of a peer's entries, which have the same key, keep the one with the most records.
        entries[..., :-1] *= entries[..., :-1] >> 8 != entries[..., 1:] >> 8
        best = np.sort(_ranked(entries))[..., : -SAMPLE_SIZE - 1 : -1]
        self._entries = (best & LARGEST).astype(np.int32)
        self._is_full = plain(best[..., -1] > 0)
        # The last entry of a full sample is the threshold that gives the others their chances.
        places, threshold = best[..., :-1] & 255, best[..., -1:] >> _BITS
        shortfall = np.maximum(threshold - _WEIGHTS.take(places), 0) / _KEY_UNITS
        stands_for = np.exp2(shortfall) * (best[..., :-1] > 0)
        self.most_held = plain(_COUNTS.take(places.max(axis=-1)))
        self._counted_peers = plain(stands_for.sum(axis=-1))
        self._counted_records = plain(np.vecdot(stands_for, _COUNTS.take(places)))

    def _new_keys(self) -> PerPeer:
        drawn = np.frombuffer(self._rng.randbytes(4 * np.size(self._own)), "<u4")
        codes = np.minimum(1 - np.log2((drawn + 1.0) / (1 << 32)) * _KEY_UNITS, 0xFFFF)
        return plain((codes.astype(np.int64) << 8).reshape(np.shape(self._own)))


# For most of an epoch all peers have the same entries, so it pays to remember the latest.
@functools.lru_cache(64)
def _packed_entries(entries: bytes) -> bytes:
    octets = bytearray(np.frombuffer(entries, np.int32).astype(">u4"))
    del octets[::4]
    return bytes(octets[: -(-len(octets.rstrip(b"\0")) // _BYTES) * _BYTES])


@functools.lru_cache(64)
def _unpacked_entries(packed: bytes) -> Integers:
    """An entry has three bytes. Four are read for each, and the first is masked out."""
    words = b"\0" + packed.ljust(_BYTES * SAMPLE_SIZE, b"\0")
    entries: Integers = np.ndarray(SAMPLE_SIZE, ">i4", words, 0, _BYTES).astype(np.int32)
    return entries & _ENTRY_BITS


def _ranked(entries: Integers) -> Integers:
    """The entries, each with its priority in the higher bits, so that they sort by priority."""
    ranked: Integers = entries | ((entries >> 8) + _WEIGHTS.take(entries & 255)) << _BITS
    return ranked


def _encoded(number: PerPeer) -> PerPeer:
    units = np.rint(np.log2(1 + number) * _SETTLED_UNITS)
    return minimum(plain(units.astype(np.int64)), LARGEST)
