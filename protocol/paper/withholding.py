"""When a peer's model may leave it for the first time.

A model made of one peer's records gives them away, so each slice is withheld until it has been
merged with another peer's. In a new swarm somebody must send first: the peer with the highest
priority in the census. It probably has many records, so its model reveals the least about each.
The next peers in that order send only if no model reaches them.
"""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Indices, Integers

# A peer waits FIRST_WAIT cycles, and PATIENCE more for each peer ahead of it in the census. Only
# cycles in which it heard from others count, so that loss and delay do not shorten the wait.
FIRST_WAIT = 3
PATIENCE = 8
# A peer that has merged only some slices waits this many cycles longer, plus one for each slice.
WAIT_FOR_THE_REST = 100


class Withholding:
    def __init__(self, slices: int, peers: int) -> None:
        self.withheld = np.full((peers, slices), True)
        # False while the models are made of the peer's own records and nothing else.
        self.has_merged: Flags = np.full(peers, False)
        # Whether it has heard of another peer: in this cycle, and since it started.
        self._has_heard: Flags = np.full(peers, False)
        self._has_company: Flags = np.full(peers, False)
        self._waited, self._ahead = np.zeros((2, peers), int)

    def restore(self, has_merged: bool, withheld: Sequence[bool]) -> None:
        self.has_merged[:], self.withheld[:] = has_merged, withheld
        self._waited[:] = self._ahead[:] = 0

    def is_waiting(self, rows: Indices) -> Flags:
        is_waiting: Flags = np.logical_or.reduce(self.withheld.take(rows, 0), -1)
        return is_waiting

    def is_unanswered(self, rows: Indices) -> Flags:
        """Whether the peer has only its own model, and has heard from nobody."""
        return ~(self._has_company[rows] | self.has_merged[rows])

    def on_heard(self, rows: Indices) -> None:
        self._has_heard[rows] = self._has_company[rows] = True

    def on_model(self, index: int, rows: Indices, is_merged: Flags) -> None:
        self.on_heard(rows)
        self.has_merged[rows] |= is_merged
        self.withheld.T[index][rows] &= np.logical_not(is_merged)

    def wait(self, rows: Indices, ahead: Integers) -> None:
        """A cycle of peers that could go first, with so many ahead of each in the census."""
        self._waited[rows] = waited = self._waited[rows] + self._has_heard[rows]
        self._has_heard[rows] = False
        # Keep the highest rank, since the census starts again in each epoch and after a cut.
        self._ahead[rows] = ahead = np.maximum(self._ahead[rows], ahead)
        longer = self.has_merged[rows] * (WAIT_FOR_THE_REST + self.withheld.shape[1])
        self.withheld[rows[waited >= FIRST_WAIT + PATIENCE * ahead + longer]] = False
