"""Real nodes that share a process, and so learn and pack their models in batches.

What a node receives waits until one of the receivers is due to send, and is then learned from
together. Replies are sent at once, from the models as they were before the waiting arrivals.
Otherwise a burst of requests would break every batch up.

The optimiser works when a peer sends. So all peers that are about to send step together, early.
"""

import random
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.estimates import Reports
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.per_peer import Indices, stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import PackedSlice

MAX_WAITING = 2048
# A peer steps at most this share of a period early, and with at most so many others.
EARLY, MAX_STEPPING = 0.25, 128


class Host:
    """The work that waits, and what each peer will send next. Peers go by their rows."""

    def __init__(self, compiled: CompiledTask, trainer: Trainer) -> None:
        self.compiled, self.trainer, peers = compiled, trainer, len(trainer.everyone)
        self.nodes: dict[int, Node] = {}
        self.receivers: set[int] = set()
        # By the number of the estimate, and by the index of the slice. A `Model`'s go together.
        self.reports: defaultdict[int, list[tuple[int, Reports]]] = defaultdict(list)
        self.slices: dict[int, list[tuple[int, int, Slice, Address | None]]] = defaultdict(list)
        # By the index of the slice, and then by row. A peer that finds nothing packs for itself.
        self.packed_slices: defaultdict[int, dict[int, PackedSlice | None]] = defaultdict(dict)
        self.packed_estimates: dict[int, Sequence[bytes]] = {}
        each = len(compiled.layout.codecs) if compiled.learner.is_model else 1
        self.room = self._capacity = min(peers * each, MAX_WAITING)
        # When each peer's next cycle begins. Once it has stepped for that cycle, never.
        self.due, self.is_new = np.full(peers, np.inf), np.full(peers, True)

    def learn(self) -> None:
        for number, reports in sorted(self.reports.items()):
            rows, heard = zip(*reports, strict=True)
            self.trainer.hear_in_turns(number, np.array(rows), np.array(heard))
        for index, arrivals in sorted(self.slices.items()):
            indices, rows, models, sources = zip(*arrivals, strict=True)
            which = np.array(indices) if self.compiled.learner.is_model else index
            refused = self.trainer.receive_in_turns(which, np.array(rows), stacked(models))
            for n in refused.nonzero()[0]:
                if sources[n]:
                    self.nodes[rows[n]].reject(Reason.IMPLAUSIBLE, sources[n])
            if not self.compiled.learner.is_model:
                self._pack_slice(index, np.array([*{*rows}]))
        if self.receivers:
            self._pack_estimates(np.array([*self.receivers]))
        self.reports.clear()
        self.slices.clear()
        self.receivers, self.room = set(), self._capacity

    def step(self, row: int, until: float) -> None:
        """The optimiser's cycle for that peer, and for the others that are due before then."""
        self.learn()
        self.due[row] = -np.inf
        rows = np.flatnonzero(self.due < until)
        rows = rows[self.due[rows].argsort(kind="stable")[:MAX_STEPPING]]
        self.due[rows] = np.inf
        overlays = [self.nodes[each].overlay for each in rows.tolist()]
        is_alone, has_view = np.array([(o.is_alone, bool(o.peers())) for o in overlays]).T
        self.trainer.begin_cycle(rows, is_alone, has_view)
        # Of a model that travels in turns, each peer packs the few slices that are due.
        count = len(self.compiled.layout.codecs)
        for index in range(count) if count <= self.compiled.task.datagrams_per_cycle else ():
            self._pack_slice(index, rows)
        self._pack_estimates(rows)

    def _pack_slice(self, index: int, rows: Indices) -> None:
        models, shown = self.trainer.outgoing(index, rows, False)
        packed = self.compiled.layout.codecs[index].pack_each(index, models)
        for row, each, is_shown in zip(rows.tolist(), packed, shown.tolist(), strict=True):
            self.packed_slices[index][row] = each if is_shown else None

    def _pack_estimates(self, rows: Indices) -> None:
        packed = zip(*(map(e.pack, e.reports(rows)) for e in self.trainer.estimates), strict=True)
        self.packed_estimates.update(zip(rows.tolist(), packed, strict=True))
        self.is_new[rows] = self.trainer.is_new(rows)


class HostedNode(Node):
    def __init__(self, host: Host, rng: random.Random, row: int, **options: Any) -> None:
        """Its first tick is within a period of time zero."""
        super().__init__(host.compiled, rng, 0.0, trainer=host.trainer, row=row, **options)
        self._host, self._row = host, row
        self._samples_records = self.trainer.records.held[row] > self.compiled.layout.batch_size
        host.nodes[row], host.is_new[row] = self, super()._is_new
        self.set_first_tick(self.next_tick)

    def set_first_tick(self, moment: float) -> None:
        self._host.due[self._row] = self.next_tick = moment

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        host, row = self._host, self._row
        if not self.compiled.learner.is_model:
            if row in host.receivers:
                host.learn()
        elif host.due[row] < np.inf:
            host.step(row, now + EARLY * self.period)
        outgoing = super().tick(now, target)
        host.due[row] = self.next_tick
        return outgoing

    @property
    def _is_new(self) -> bool:
        return bool(self._host.is_new[self._row])

    def _begin_cycle(self) -> None:
        if self.compiled.learner.is_model:
            return
        if not (self.overlay.is_alone or self._samples_records or self._is_new):
            return  # the trainer would find nothing to do
        super()._begin_cycle()
        self._host.is_new[self._row] = super()._is_new
        self._host.packed_estimates.pop(self._row, None)
        for packed in self._host.packed_slices.values():
            packed.pop(self._row, None)

    def _learn(self, index: int, model: Slice, source: Address | None) -> None:
        host = self._host
        group = 0 if self.compiled.learner.is_model else index
        host.slices[group].append((index, self._row, model, source))
        host.receivers.add(self._row)
        host.room -= 1
        if not host.room:
            host.learn()

    def _hear(self, number: int, report: Reports) -> None:
        self._host.reports[number].append((self._row, report))
        self._host.receivers.add(self._row)

    def _packed_slice(self, index: int, is_reply: bool = False) -> PackedSlice | None:
        packed = self._host.packed_slices[index]
        if self._row in packed and not (is_reply and self.compiled.learner.is_model):
            return packed[self._row]
        return super()._packed_slice(index, is_reply)

    def _packed_estimates(self) -> Sequence[bytes]:
        return self._host.packed_estimates.get(self._row) or super()._packed_estimates()
