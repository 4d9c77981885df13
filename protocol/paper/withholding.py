"""When a peer's model may leave it for the first time.

A model made of one peer's records gives them away, so each slice is withheld until it has been
merged with another peer's. In a new swarm somebody must send first: the peer with the highest
priority in the census. It probably has many records, so its model reveals the least about each.
The next peers in that order send only if no model reaches them.
"""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.per_peer import (
    Flags,
    PerPeer,
    State,
    among,
    any_of,
    is_not,
    maximum,
    plain,
)

# A peer waits FIRST_WAIT cycles, and PATIENCE more for each peer ahead of it in the census. Only
# cycles in which it heard from others count, so that loss and delay do not shorten the wait.
FIRST_WAIT = 3
PATIENCE = 8
# A peer that has merged only some slices waits this many cycles longer, plus one for each slice.
WAIT_FOR_THE_REST = 100


class Withholding(State):
    def __init__(self, slices: int) -> None:
        # Whether it has heard of another peer: in this cycle, and since it started.
        self._has_heard = self._has_company = False
        self.restore(False, [True] * slices)

    def restore(self, has_merged: bool, withheld: Sequence[bool]) -> None:
        # Whether each slice is withheld, and whether any is.
        self.withheld: Flags = np.array(withheld)
        self.is_waiting: PerPeer = any(withheld)
        # False while the models are made of the peer's own records and nothing else.
        self.has_merged: PerPeer = has_merged
        self._waited = self._ahead = 0

    @property
    def is_unanswered(self) -> PerPeer:
        """Whether the peer still has only its own model, and has heard from nobody."""
        return self.is_waiting & is_not(self._has_company | self.has_merged)

    @property
    def solitary(self) -> list[bool]:
        """Whether each slice is made of the peer's own records alone, and so shows them."""
        return [withheld or not self.has_merged for withheld in self.withheld.tolist()]

    def withholds(self, index: int) -> PerPeer:
        return plain(self.withheld[..., index]) if any_of(waits := self.is_waiting) else waits

    def on_heard(self) -> None:
        self._has_heard = self._has_company = True

    def on_model(self, index: int, is_merged: PerPeer) -> None:
        self.on_heard()
        self.has_merged |= is_merged
        if any_of(isreleased := is_merged & self.is_waiting):
            [peer] = among(isreleased, self)
            peer.withheld = withheld = peer.withheld & (np.arange(peer.withheld.shape[-1]) != index)
            peer.is_waiting = plain(withheld.any(axis=-1))

    def wait(self, ahead: PerPeer) -> None:
        """A cycle of a peer that could go first, with so many ahead of it in the census."""
        self._waited += self._has_heard
        self._has_heard = False
        # Keep the highest rank, since the census starts again in each epoch and after a cut.
        self._ahead = maximum(self._ahead, ahead)
        limit = FIRST_WAIT + PATIENCE * self._ahead
        limit += self.has_merged * (WAIT_FOR_THE_REST + self.withheld.shape[-1])
        if any_of(goes_first := self._waited >= limit):
            among(goes_first, self)[0].release()

    def release(self) -> None:
        self.withheld, self.is_waiting = np.zeros_like(self.withheld), False
