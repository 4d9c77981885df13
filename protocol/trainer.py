"""One node's row of a cohort, and the tray through which its models come and go.

Where nodes share a cohort, received models wait in the tray and are learned from in one batch. Any
use of a peer's models ends the wait first if that peer has one there, so nothing that a peer sends
or answers shows it. Changed models are likewise packed together, when the first is to be sent.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.model import Example, Slice
from gossip_learning.protocol.wire import census
from gossip_learning.protocol.wire.slices import PackedSlice, SliceCodec, with_standing

MAX_WAITING = 2048


class Tray:
    def __init__(self, cohort: Cohort, codecs: Sequence[SliceCodec]) -> None:
        self.cohort = cohort
        self.receivers: set[int] = set()
        self._codecs = codecs
        self._room = self._capacity = min(cohort.size, MAX_WAITING)
        # For each slice: what has arrived for whom, and each peer's freshest as it travels.
        self._waiting: defaultdict[int, list[tuple[int, Slice]]] = defaultdict(list)
        self._packed: list[dict[int, PackedSlice]] = [{} for _ in codecs]
        self._censuses: list[tuple[int, bytes]] = []

    def put_census(self, peer: int, packed: bytes) -> None:
        self._censuses.append((peer, packed))
        self.receivers.add(peer)
        if len(self._censuses) >= self._capacity:
            self._count()

    def put(self, peer: int, index: int, model: Slice) -> None:
        self._waiting[index].append((peer, model))
        self.receivers.add(peer)
        self._room -= 1
        if not self._room:
            self.learn()

    def learn(self) -> None:
        self._count()
        waiting, self._waiting = self._waiting, defaultdict(list)
        self.receivers, self._room = set(), self._capacity
        for index, arrivals in sorted(waiting.items()):
            peers, models = zip(*arrivals, strict=True)
            self.cohort.on_receive(index, np.array(peers), Slice.stack(models))

    def packed(self, peer: int, index: int) -> PackedSlice:
        if peer in self.receivers:
            self.learn()
        if self.cohort.changed[index, peer]:
            peers = np.flatnonzero(self.cohort.changed[index])
            packed = self._codecs[index].pack(index, self.cohort.freshest[index][peers])
            self._packed[index].update(zip(peers.tolist(), packed, strict=True))
            self.cohort.changed[index] = False
        packed_slice, stands = self._packed[index][peer], self.cohort.freshest[index].standing
        # Each send changes the standing, and packing whole slices for it would undo the batching.
        return packed_slice if stands is None else with_standing(packed_slice, stands[peer])

    def restore(
        self, peer: int, freshest: Sequence[Slice], cache: Sequence[Slice], records: float
    ) -> None:
        self.learn()
        self.cohort.restore(peer, freshest, cache, records)
        for packed in self._packed:  # it may show a record that is being forgotten
            packed.pop(peer, None)

    def _count(self) -> None:
        if self._censuses:
            (peers, packed), self._censuses = zip(*self._censuses, strict=True), []
            self.cohort.on_census(np.array(peers), census.unpack(packed))


class Trainer:
    def __init__(self, tray: Tray, peer: int = 0) -> None:
        self._tray = tray
        self._peer = peer
        self._row = np.array([peer])
        # Counts changes, so that others can tell when to look again.
        self.revision = 0
        # False while the models are made of this peer's own records and nothing else.
        self.has_merged = False

    @property
    def cohort(self) -> Cohort:
        """With this peer's row up to date."""
        if self._peer in self._tray.receivers:
            self._tray.learn()
        return self._tray.cohort

    @property
    def freshest(self) -> list[Slice]:
        return [models[self._row] for models in self.cohort.freshest]

    @property
    def cache(self) -> list[Slice]:
        return self.cohort.caches.of(self._peer)

    @property
    def age(self) -> int:
        return max(int(models.age[self._peer]) for models in self.cohort.freshest)

    @property
    def records(self) -> float:
        """How many stand behind the model."""
        return float(self.cohort.records[self._peer])

    @property
    def estimates(self) -> tuple[int, int]:
        """The swarm's peers and records."""
        [[peers, records]] = self.cohort.census.estimates(self._row).tolist()
        return round(peers), round(records)

    def set_examples(self, examples: Sequence[Example]) -> None:
        """For a peer that has its cohort to itself."""
        self.cohort.set_examples([examples])

    def restore(
        self, freshest: Sequence[Slice], cache: Sequence[Slice], records: float, has_merged: bool
    ) -> None:
        self._tray.restore(self._peer, freshest, cache, records)
        self.has_merged = has_merged
        self.revision += 1

    def begin_cycle(self) -> None:
        cohort = self.cohort
        cohort.on_send(self._peer)
        if cohort.has_many_records[self._peer]:
            cohort.begin_cycle(self._row)

    def packed(self, index: int) -> PackedSlice:
        return self._tray.packed(self._peer, index)

    def packed_census(self) -> bytes:
        return census.pack(self.cohort.census.rows[self._peer])

    def on_census(self, packed: bytes) -> None:
        self._tray.put_census(self._peer, packed)

    def on_receive(self, index: int, model: Slice) -> None:
        self.has_merged = self.has_merged or bool(model.age[0])
        self.revision += 1
        self._tray.put(self._peer, index, model)

    def train_alone(self) -> None:
        self.revision += self.cohort.train_alone(self._row)
