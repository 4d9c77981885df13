"""Tells new datagrams from replayed ones, without needing the peers' clocks to agree.

Each message is stamped with the swarm's time: the furthest ahead of all clocks heard from, moving
on at the local rate. A message that lags by more than the window is stale. Within the window every
accepted datagram is remembered, and its lag is added to the ages of its view entries, so a replay
cannot make a dead peer look alive.
"""

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.wire.message import MAX_STAMP, MODEL_AND_JOIN, Message

WINDOW_IN_PERIODS = 64
MIN_WINDOW = 5000
# Past this many messages in a window, the window narrows instead of memory growing.
MAX_REMEMBERED = 1 << 15


class StaleRequestError(DatagramError):
    """A request that looks too old. It gets a reply, from which its sender learns the time."""


class Freshness:
    """Times are in milliseconds."""

    def __init__(self, period: float) -> None:
        self._window = max(round(WINDOW_IN_PERIODS * period * 1000), MIN_WINDOW)
        self._offset = 0
        # From a message to a bit for each of its datagrams, in two generations.
        self._recent: dict[int, int] = {}
        self._older: dict[int, int] = {}
        self._recent_since = 0
        self._forgotten_until = -1

    def stamp(self, now: int) -> int:
        return min(now + self._offset, MAX_STAMP)

    def admit(self, message: Message, now: int) -> int:
        """Remember a datagram and return how long it has been under way, or refuse it."""
        time = self.stamp(now)
        lag = time - message.stamp
        if lag > self._window or message.stamp <= self._forgotten_until:
            error = StaleRequestError if message.kind == MODEL_AND_JOIN else DatagramError
            raise error(Reason.STALE)
        key, bit = message.sender + message.serial, 1 << message.part
        seen = self._recent.get(key) or self._older.get(key, 0)
        if seen & bit:
            raise DatagramError(Reason.REPLAYED)
        if time - self._recent_since > self._window or len(self._recent) >= MAX_REMEMBERED:
            if self._older:
                # Never the last stamp, or a clock that was forced there would refuse everything.
                self._forgotten_until = min(self._recent_since, MAX_STAMP - 1)
            self._older, self._recent, self._recent_since = self._recent, {}, time
        self._recent[key] = seen | bit
        self._offset -= min(lag, 0)
        return max(lag, 0)
