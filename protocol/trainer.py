"""One node's row of a cohort, and the tray through which its models come and go.

Where nodes share a cohort, received models wait in the tray and are learned from in one batch. A
peer's cycle, or a question to it, ends the wait first if that peer has one there. A reply does not,
as if what waits had come just after the request: in a burst of requests it would leave no batches.
Changed models are likewise packed together, when the first is to be sent.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np

from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.model import Example, Indices, Slice
from gossip_learning.protocol.learning.standing import halved
from gossip_learning.protocol.wire import census, error_report
from gossip_learning.protocol.wire.slices import PackedSlice, SliceCodec, with_standing

MAX_WAITING = 2048

OnRefusal: TypeAlias = Callable[[], None]


class Estimates(NamedTuple):
    """What a peer has learned of its swarm."""

    peers: int
    records: int
    error: float | None


class Tray:
    def __init__(self, cohort: Cohort, codecs: Sequence[SliceCodec]) -> None:
        self.cohort = cohort
        self._receivers: set[int] = set()
        self.codecs = codecs
        self._room = self._capacity = min(cohort.size, MAX_WAITING)
        # For each slice: what has arrived for whom, and each peer's freshest as it travels.
        self._waiting: defaultdict[int, list[tuple[int, Slice, OnRefusal]]] = defaultdict(list)
        self._packed: list[dict[int, PackedSlice]] = [{} for _ in codecs]
        self._censuses: list[tuple[int, bytes]] = []
        self._reports: list[tuple[int, bytes]] = []

    def put_census(self, peer: int, packed: bytes) -> None:
        self._censuses.append((peer, packed))
        self._receivers.add(peer)
        if len(self._censuses) >= self._capacity:
            self._count()

    def put_error_report(self, peer: int, packed: bytes) -> None:
        self._reports.append((peer, packed))
        self._receivers.add(peer)
        if len(self._reports) >= self._capacity:
            self._count()

    def put(self, peer: int, index: int, model: Slice, on_refusal: OnRefusal) -> None:
        self._waiting[index].append((peer, model, on_refusal))
        self._receivers.add(peer)
        self._room -= 1
        if not self._room:
            self.learn()

    def learn_for(self, peer: int) -> None:
        if peer in self._receivers:
            self.learn()

    def learn(self) -> None:
        self._count()
        waiting, self._waiting = self._waiting, defaultdict(list)
        self._receivers, self._room = set(), self._capacity
        for index, arrivals in sorted(waiting.items()):
            peers, models, on_refusal = zip(*arrivals, strict=True)
            refused = self.cohort.on_receive(index, np.array(peers), Slice.stack(models))
            for report in compress(on_refusal, refused.tolist()):
                report()

    def packed(self, peer: int, index: int) -> PackedSlice:
        if self.cohort.changed[index, peer]:
            peers = np.flatnonzero(self.cohort.changed[index])
            packed = self.codecs[index].pack(index, self.cohort.freshest[index][peers])
            self._packed[index].update(zip(peers.tolist(), packed, strict=True))
            self.cohort.changed[index] = False
        packed_slice, stands = self._packed[index][peer], self.cohort.freshest[index].standing
        # Each send changes the standing, and packing whole slices for it would undo the batching.
        return packed_slice if stands is None else with_standing(packed_slice, halved(stands[peer]))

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
        if self._reports:
            (peers, packed), self._reports = zip(*self._reports, strict=True), []
            self.cohort.on_error_reports(np.array(peers), error_report.unpack(packed))


class Trainer:
    def __init__(self, tray: Tray, peer: int = 0) -> None:
        self._tray = tray
        self._peer = peer
        self._row = np.array([peer])
        # Counts changes, so that others can tell when to look again.
        self.revision = 0

    @property
    def cohort(self) -> Cohort:
        """With this peer's row up to date."""
        self._tray.learn_for(self._peer)
        return self._tray.cohort

    @property
    def freshest(self) -> list[Slice]:
        return [models[self._row] for models in self.cohort.freshest]

    def cache(self, last: int = CACHE_SIZE) -> list[Slice]:
        return self.cohort.caches.of(self._peer, last)

    def cache_in_place(self) -> tuple[list[Slice], list[Indices]]:
        return self.cohort.caches.in_place(self._peer)

    @property
    def age(self) -> int:
        return max(int(models.age[self._peer]) for models in self.cohort.freshest)

    @property
    def records(self) -> float:
        """How many stand behind the model."""
        return float(self.cohort.records[self._peer])

    @property
    def has_merged(self) -> bool:
        return bool(self.cohort.debut.has_merged[self._peer])

    @property
    def withheld(self) -> list[bool]:
        return list(map(bool, self.cohort.debut.withheld[:, self._peer]))

    @property
    def is_new(self) -> bool:
        return bool(self.cohort.debut.is_new(self._peer))

    @property
    def is_unanswered(self) -> bool:
        return bool(self.cohort.debut.is_unanswered(self._peer))

    @property
    def estimates(self) -> Estimates:
        [[peers, records, error]] = self.cohort.estimates(self._row).tolist()
        return Estimates(round(peers), round(records), None if math.isnan(error) else error)

    def set_examples(self, examples: Sequence[Example]) -> None:
        """For a peer that has its cohort to itself."""
        self.cohort.set_examples([examples])

    def restore(
        self,
        freshest: Sequence[Slice],
        cache: Sequence[Slice],
        records: float,
        has_merged: bool,
        withheld: list[bool],
    ) -> None:
        self.cohort.debut.restore(self._peer, has_merged, withheld)
        self._tray.restore(self._peer, freshest, cache, records)
        self.revision += 1

    def begin_cycle(self) -> None:
        cohort = self.cohort
        if cohort.debut.is_waiting[self._peer] or cohort.has_many_records[self._peer]:
            age = self.age
            cohort.begin_cycle(self._row)
            self.revision += self.age > age

    def packed(self, index: int) -> PackedSlice | None:
        """A slice as it travels, unless it is withheld."""
        withheld = self._tray.cohort.debut.withheld[index, self._peer]
        return None if withheld else self._tray.packed(self._peer, index)

    def on_sent(self, index: int) -> None:
        self._tray.cohort.on_sent(index, self._peer)

    def packed_census(self) -> bytes:
        return census.pack(self._tray.cohort.census.rows[self._peer])

    def packed_error_report(self) -> bytes:
        return error_report.pack(self._tray.cohort.error.reports[self._peer])

    def on_error_report(self, packed: bytes) -> None:
        self._tray.put_error_report(self._peer, packed)

    def on_census(self, packed: bytes) -> None:
        self._tray.put_census(self._peer, packed)

    def on_receive(self, index: int, model: Slice, on_refusal: OnRefusal = lambda: None) -> None:
        self.revision += 1
        self._tray.put(self._peer, index, model, on_refusal)

    def train_alone(self) -> None:
        self.revision += self.cohort.train_alone(self._row)
