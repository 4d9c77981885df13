"""When a peer's model may leave it for the first time.

A model made of one peer's records gives them away, so each slice is withheld until it has been
merged with another peer's. Where nobody has a model, the peer that leads the census goes first.
That is most likely one with many records, which its model shows the least of. The runners-up follow
only if its model fails to come.
"""

import numpy as np

from gossip_learning.protocol.learning.model import Flags, Indices, Integers

# In cycles in which others were heard, so that loss and delay hurry nobody. The leader waits
# FIRST_WAIT, and each peer ahead of it in the census adds PATIENCE to a peer's wait.
FIRST_WAIT = 3
PATIENCE = 8
# A peer that has some of the swarm's slices gives the others this much longer, and one for each.
WAIT_FOR_THE_REST = 100


class Debut:
    """A row for each peer."""

    def __init__(self, slices: int, size: int, lessons: int) -> None:
        """A newcomer asks for models until it has all slices, and has seen so many `lessons`."""
        # By (slice, peer), and whether a peer withholds any.
        self.withheld = np.full((slices, size), True)
        self.is_waiting = np.full(size, True)
        # False while the models are made of the peer's own records and nothing else.
        self.has_merged = np.full(size, False)
        # Whether it has spent a cycle among peers of which none had a model.
        self.saw_birth = np.full(size, False)
        # Whether it has heard of another peer: in this cycle, and since it started.
        self._has_heard, self._has_company = np.full((2, size), False)
        self._waited, self._ahead, self._seen = np.zeros((3, size), np.int64)
        self._lessons = lessons

    def is_new(self, peers: Indices | int) -> Flags:
        is_new: Flags = self.is_waiting[peers] | (self._seen[peers] < self._lessons)
        return is_new

    def restore(self, peer: int, has_merged: bool, withheld: list[bool]) -> None:
        self.has_merged[peer], self.withheld[:, peer] = has_merged, withheld
        self.is_waiting[peer], self.saw_birth[peer] = any(withheld), False
        self._waited[peer] = self._ahead[peer] = self._seen[peer] = 0

    def skip(self, peers: Indices) -> None:
        """They send whatever they have from now on, and ask for nothing."""
        self._release(peers)
        self._seen[peers] = self._lessons

    def on_heard(self, peers: Indices) -> None:
        self._has_heard[peers] = self._has_company[peers] = True

    def is_unanswered(self, peers: Indices | int) -> Flags:
        """Whether a peer still has only its own model, and has heard from nobody."""
        is_known = self._has_company[peers] | self.has_merged[peers]
        is_unanswered: Flags = self.is_waiting[peers] & ~is_known
        return is_unanswered

    def on_models(self, index: int, peers: Indices, are_merged: Flags, are_refused: Flags) -> None:
        """Each of `peers`, named once, was sent a slice. A refused one may yet be the swarm's."""
        self._has_heard[peers[are_refused]] = False
        self._seen[peers] += index == 0
        self.has_merged[merging := peers[are_merged]] = True
        if self.is_waiting[merging].any():
            self.withheld[index, merging] = False
            self.is_waiting[merging] = self.withheld[:, merging].any(axis=0)

    def wait(self, peers: Indices, ahead: Integers) -> None:
        """For peers that could go first, with so many ahead of each in the census."""
        self._waited[peers] += self._has_heard[peers]
        self.saw_birth[peers] |= self._has_heard[peers] & ~self.has_merged[peers]
        self._has_heard[peers] = False
        # The census forgets, in a new epoch or when a peer is cut off.
        self._ahead[peers] = np.maximum(self._ahead[peers], ahead)
        limit = FIRST_WAIT + PATIENCE * self._ahead[peers]
        limit += self.has_merged[peers] * (WAIT_FOR_THE_REST + len(self.withheld))
        self._release(peers[self._waited[peers] >= limit])

    def _release(self, peers: Indices) -> None:
        self.withheld[:, peers] = self.is_waiting[peers] = False
