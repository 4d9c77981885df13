"""One node's row of a cohort.

Where nodes share a cohort, received models wait in an inbox and are learned from in one batch. Any
use of a peer's models empties the inbox first if something in it is that peer's, so nothing that a
peer sends or answers shows the wait.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.model import Example, Slice

MAX_WAITING = 2048


class Inbox:
    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.receivers: set[int] = set()
        self._room = self._capacity = min(cohort.size, MAX_WAITING)
        self._by_slice: defaultdict[int, list[tuple[int, Slice]]] = defaultdict(list)

    def put(self, peer: int, index: int, model: Slice) -> None:
        self._by_slice[index].append((peer, model))
        self.receivers.add(peer)
        self._room -= 1
        if not self._room:
            self.empty()

    def empty(self) -> None:
        waiting, self._by_slice = self._by_slice, defaultdict(list)
        self.receivers, self._room = set(), self._capacity
        for index, arrivals in sorted(waiting.items()):
            peers, models = zip(*arrivals, strict=True)
            self.cohort.on_receive(index, np.array(peers), Slice.stack(models))


class Trainer:
    def __init__(self, inbox: Inbox, peer: int = 0) -> None:
        self._inbox = inbox
        self._peer = peer
        self._alone = np.array([peer])
        # Counts changes, so that others can tell when to look again.
        self.revision = 0
        # False while the models are made of this peer's own records and nothing else.
        self.has_merged = False

    @property
    def cohort(self) -> Cohort:
        """With this peer's row up to date."""
        if self._peer in self._inbox.receivers:
            self._inbox.empty()
        return self._inbox.cohort

    @property
    def freshest(self) -> list[Slice]:
        """Views, which change with the model."""
        return [models[self._peer : self._peer + 1] for models in self.cohort.freshest]

    @property
    def cache(self) -> list[Slice]:
        return self.cohort.caches.of(self._peer)

    @property
    def age(self) -> int:
        return max(int(models.age[self._peer]) for models in self.cohort.freshest)

    def set_examples(self, examples: Sequence[Example]) -> None:
        """For a peer that has its cohort to itself."""
        self.cohort.set_examples([examples])

    def restore(self, freshest: Sequence[Slice], cache: Sequence[Slice], has_merged: bool) -> None:
        self.cohort.restore(self._peer, freshest, cache)
        self.has_merged = has_merged
        self.revision += 1

    def begin_cycle(self) -> None:
        self.cohort.begin_cycle(self._alone)

    def on_receive(self, index: int, model: Slice) -> None:
        self.has_merged = self.has_merged or bool(model.age[0])
        self.revision += 1
        self._inbox.put(self._peer, index, model)

    def train_alone(self) -> None:
        self.revision += self.cohort.train_alone(self._alone)
