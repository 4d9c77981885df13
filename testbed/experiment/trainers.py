"""The trainers of all the peers in a process. No row is ever computed from another.

Records are padded to the same length within a group, so peers are grouped by how many they hold:
one peer with many records must not make a thousand others as costly as itself.
"""

import copy
import random
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from gossip_learning.protocol.learning.cache import ModelCache
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.per_peer import Flags, Indices, Selection, among, any_of, take
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.experiment.table import Table, turns

# The most records that a peer in each group holds. A last group takes the rest.
GROUP_LIMITS = (0, 1, 8, 32, 128)


class _Caches(ModelCache):
    """Only predictions read a cache, so of all `peers` only those that are `asked` have one."""

    def __init__(self, layout: Layout, peers: int, asked: Indices) -> None:
        super().__init__(layout, len(asked))
        self.place = np.full(peers, -1)
        self.place[asked] = np.arange(len(asked))

    def __getitem__(self, rows: int | Indices) -> Self:
        selection = copy.copy(self)
        selection.place = take(self.place, rows)
        return selection

    def add(self, index: int, model: Slice) -> None:
        if any_of(is_asked := self.place >= 0):
            self.place, model = among(is_asked, self.place, model)
            super().add(index, model)


class _Groups:
    def fill(self, layout: Layout, rng: random.Random, held: Sequence[Sequence[Example]]) -> None:
        self.kinds = np.searchsorted(GROUP_LIMITS, [len(examples) for examples in held])
        self._places = np.zeros(len(held), np.intp)
        self.records: dict[int, Records | None] = {}
        for kind in np.unique(self.kinds).tolist():
            peers = np.flatnonzero(self.kinds == kind)
            self._places[peers] = np.arange(len(peers))
            examples = [held[peer] for peer in peers.tolist()]
            self.records[kind] = Records(layout, rng, examples) if kind else None

    def __getitem__(self, peers: int | Indices) -> Records | None:
        """For peers of one group."""
        records = self.records[self.kinds.item(peers if isinstance(peers, int) else peers[0])]
        return records and records[take(self._places, peers)]


class Trainers:
    """Indexing it gives a `Trainer` of those peers. For work on records, they come `by_group`."""

    def __init__(
        self,
        compiled: CompiledTask,
        rng: random.Random,
        held: Sequence[Sequence[Example]],
        asked: Indices,
    ) -> None:
        """`held` are each peer's records, and `asked` the peers that will have to predict."""
        self._layout, self._rng, self._groups = compiled.layout, rng, _Groups()
        self.everyone = np.arange(len(held))
        caches, one = _Caches(self._layout, len(held), asked), compiled.new_trainer(rng, False)
        self.estimate_kinds = [type(estimate) for estimate in one.estimates]
        self._table = Table(one, len(held), records=self._groups, cache=caches)
        self.set_examples(held)

    def __getitem__(self, peers: int | Indices) -> Trainer:
        return self._table[peers]

    def set_examples(self, held: Sequence[Sequence[Example]], changed: Flags | bool = True) -> None:
        counts = np.array([len(examples) for examples in held])
        self[self.everyone].count_records(counts, counts * changed)
        self._groups.fill(self._layout, self._rng, held)
        for _, group in self.by_group(self.everyone):
            group.rescore()

    def by_group(self, peers: Indices) -> Iterator[tuple[Selection, Trainer]]:
        """Each group's positions in `peers`, and its trainer."""
        for kind in self._groups.records if len(peers) else ():
            if len(self._groups.records) == 1:
                yield slice(None), self[peers]
            elif len(rows := np.flatnonzero(self._groups.kinds[peers] == kind)):
                yield rows, self[peers[rows]]

    def go_first(self, peers: Indices) -> None:
        """These peers wait for nobody."""
        for _, group in self.by_group(peers):
            group.go_first()

    def hear(self, number: int, peers: Indices, reports: Any) -> None:
        """A report of that estimate for each of `peers`, which may name a peer more than once."""
        for turn in turns(peers):
            self[peers[turn]].hear(number, reports[turn])

    def receive(self, index: int, peers: Indices, models: Slice) -> Flags:
        """A received slice for each of `peers`, as in `hear`. Returns whether each was refused."""
        refused, positions = np.full(len(peers), False), np.arange(len(peers))
        for turn in turns(peers):
            arrived = models[turn]
            for rows, group in self.by_group(peers[turn]):
                refused[positions[turn][rows]] = group.receive(index, arrived[rows])
        return refused
