"""NewsCast's views as a table: the array form of `protocol.overlay.view`.

An entry is one integer, with the time at which its peer was last known to be alive in the high bits
and the peer's number in the low ones. A view is a row of entries, the freshest first, then zeros.
"""

import numpy as np

from gossip_learning.protocol.overlay.view import LIFETIME_IN_PERIODS, VIEW_SIZE
from gossip_learning.protocol.per_peer import Floats, Indices, Integers

# Fine enough to order the arrivals at a seed that a million peers greet within one period.
TICKS_PER_PERIOD = 1 << 20


class Views:
    """Times are in periods, and above -1."""

    def __init__(self, peers: int) -> None:
        self.rows = np.zeros((peers, VIEW_SIZE), np.int64)
        self._peer_bits = peers.bit_length()
        self._time_bits = 63 - self._peer_bits

    def entries(self, peers: Indices | int, alive_at: Floats) -> Integers:
        return ((alive_at + 1) * TICKS_PER_PERIOD).astype(np.int64) << self._peer_bits | peers

    def peers_in(self, entries: Integers) -> Indices:
        return entries & ((1 << self._peer_bits) - 1)

    def oldest_entry(self, now: float, age: float = LIFETIME_IN_PERIODS) -> int:
        return max(int(self.entries(0, np.array(now - age))), 1)

    def merge(self, receivers: Indices, news: Integers) -> None:
        """Each receiver, named once, keeps the freshest entry of its freshest other peers."""
        entries = np.hstack([self.rows.take(receivers, axis=0), news])
        by_peer = self.peers_in(entries) << self._time_bits | entries >> self._peer_bits
        by_peer.sort()
        peers, times = by_peer >> self._time_bits, by_peer & ((1 << self._time_bits) - 1)
        kept = peers != receivers[:, None]
        kept[:, :-1] &= peers[:, :-1] != peers[:, 1:]
        entries = (times << self._peer_bits | peers) * kept
        entries.sort()
        self.rows[receivers] = entries[:, : -VIEW_SIZE - 1 : -1]
