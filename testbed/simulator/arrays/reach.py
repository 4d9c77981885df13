"""Whether each peer can be reached: the array form of `protocol.overlay.reach`."""

import numpy as np

from gossip_learning.protocol.learning.model import Flags, Indices
from gossip_learning.protocol.overlay.reach import (
    ASKING_DOUBT,
    MAX_DOUBT,
    MAX_TRIAL_PAUSE,
    MESSAGE_WORTH,
    SILENT_CYCLES,
)


class Reaches:
    def __init__(self, acquainted: Flags) -> None:
        self._silence = np.where(acquainted, 0, SILENT_CYCLES + 1).astype(np.int32)
        self._unvisited, self._unfed, self._doubt = np.zeros((3, len(acquainted)), np.int32)

    def hear_nothing(self, peers: Indices) -> Flags:
        return self._silence[peers] > SILENT_CYCLES

    def are_hidden(self, peers: Indices) -> Flags:
        are_doubted: Flags = self._doubt[peers] == MAX_DOUBT
        return are_doubted | (self._silence[peers] > 2 * SILENT_CYCLES)

    def are_stale(self, peers: Indices) -> Flags:
        return self._unfed[peers] > SILENT_CYCLES

    def want_models(self, peers: Indices) -> Flags:
        unvisited = self._unvisited[peers] > SILENT_CYCLES
        return (self._doubt[peers] >= ASKING_DOUBT) | unvisited | self.are_stale(peers)

    def are_on_trial(self, peers: Indices) -> Flags:
        cycles = self._unvisited[peers]
        are_due: Flags = (np.bitwise_count(cycles) == 1) | (cycles % MAX_TRIAL_PAUSE == 0)
        are_due &= self._doubt[peers] == MAX_DOUBT
        return are_due & (cycles > SILENT_CYCLES)

    def begin_cycle(self, peers: Indices) -> None:
        for cycles in (self._silence, self._unvisited, self._unfed):
            cycles[peers] += 1
        replies_only = (self._unvisited[peers] > SILENT_CYCLES) & ~self.hear_nothing(peers)
        self._doubt[peers] = np.minimum(self._doubt[peers] + replies_only, MAX_DOUBT)

    def on_datagrams(
        self, peers: Indices, is_reply: bool, are_first_parts: Flags, tell_models: Flags
    ) -> None:
        """`peers` may name a peer more than once."""
        self._unvisited[peers[self.hear_nothing(peers) & (self._doubt[peers] == 0)]] = 0
        self._silence[peers] = self._unfed[peers[tell_models]] = 0
        change = np.int32(1 if is_reply else -MESSAGE_WORTH)
        np.add.at(self._doubt, peers[are_first_parts], change)
        self._doubt[peers] = self._doubt[peers].clip(0, MAX_DOUBT)
        if not is_reply:
            self._unvisited[peers] = 0
