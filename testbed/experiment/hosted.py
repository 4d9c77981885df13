"""Real nodes that share a process, and so learn and pack their models in batches.

What a node receives waits until one of the receivers is due to send, and is then learned from
together. Replies are sent at once, from the models as they were before the waiting arrivals.
Otherwise a burst of requests would break every batch up.

The optimiser works when a peer sends. So all peers that are about to send step together, early.
"""

import random
from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.per_peer import stacked, unstacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.slices import PackedSlice
from gossip_learning.testbed.experiment.trainers import Trainers

MAX_WAITING = 2048
# A peer steps at most this share of a period early, and with at most so many others.
EARLY, MAX_STEPPING = 0.25, 128


class Host:
    """The work that waits, and what each peer will send next. Peers go by their places."""

    def __init__(self, compiled: CompiledTask, trainers: Trainers) -> None:
        self.compiled, self.trainers = compiled, trainers
        self.nodes: dict[int, Node] = {}
        self.receivers: set[int] = set()
        # By the number of the estimate, and by the index of the slice.
        self.reports: defaultdict[int, list[tuple[int, Any]]] = defaultdict(list)
        self.slices: defaultdict[int, list[tuple[int, Slice, Node, Any]]] = defaultdict(list)
        # A peer that finds nothing here packs for itself.
        self.packed_slices: list[dict[int, PackedSlice | None]] = [
            {} for _ in compiled.layout.codecs
        ]
        self.packed_estimates: dict[int, tuple[bytes, ...]] = {}
        self.room = self._capacity = min(len(trainers.everyone), MAX_WAITING)
        # When each peer's next cycle begins. Once it has stepped for that cycle, never.
        self.due = np.full(len(trainers.everyone), np.inf)
        self.is_new = np.full(len(trainers.everyone), True)

    def learn(self) -> None:
        for number, reports in sorted(self.reports.items()):
            peers, heard = zip(*reports, strict=True)
            self.trainers.hear(number, np.array(peers), stacked(heard))
        for index, arrivals in sorted(self.slices.items()):
            peers, models, nodes, sources = zip(*arrivals, strict=True)
            refused = self.trainers.receive(index, np.array(peers), stacked(models))
            for node, source in compress(zip(nodes, sources, strict=True), refused.tolist()):
                if source:
                    node.reject(Reason.IMPLAUSIBLE, source)
            if not self.compiled.learner.is_model:
                self._pack_slice(index, list({*peers}))
        if receivers := list(self.receivers):
            self._pack_estimates(receivers)
        self.reports.clear()
        self.slices.clear()
        self.receivers, self.room = set(), self._capacity

    def step(self, place: int, until: float) -> None:
        """The optimiser's cycle for that peer, and for the others that are due before then."""
        self.learn()
        self.due[place] = -np.inf
        peers = np.flatnonzero(self.due < until)
        peers = peers[self.due[peers].argsort(kind="stable")[:MAX_STEPPING]]
        self.due[peers] = np.inf
        overlays = [self.nodes[peer].overlay for peer in peers.tolist()]
        is_alone, has_view = np.array([(o.is_alone, bool(o.peers())) for o in overlays]).T
        for rows, group in self.trainers.by_group(peers):
            group.begin_cycle(is_alone[rows], has_view[rows])
        for index in range(len(self.packed_slices)):
            self._pack_slice(index, peers.tolist())
        self._pack_estimates(peers.tolist())

    def _pack_slice(self, index: int, peers: list[int]) -> None:
        trainer = self.trainers[np.array(peers)]
        packed = self.compiled.layout.codecs[index].pack_each(index, trainer.outgoing(index, False))
        for peer, each, is_shown in zip(peers, packed, trainer.shows(index, False), strict=True):
            self.packed_slices[index][peer] = each if is_shown else None

    def _pack_estimates(self, peers: list[int]) -> None:
        trainer = self.trainers[np.array(peers)]
        packed = [map(each.pack, unstacked(each.report())) for each in trainer.estimates]
        self.packed_estimates.update(zip(peers, zip(*packed, strict=True), strict=True))
        self.is_new[peers] = trainer.is_new


class HostedNode(Node):
    def __init__(self, host: Host, rng: random.Random, place: int, **options: Any) -> None:
        """Its first tick is within a period of time zero."""
        super().__init__(host.compiled, rng, 0.0, trainer=host.trainers[place], **options)
        self._host, self._place, self._samples_records = host, place, self.trainer.samples_records
        host.nodes[place], host.is_new[place] = self, self.trainer.is_new
        self.set_first_tick(self.next_tick)

    def set_first_tick(self, moment: float) -> None:
        self._host.due[self._place] = self.next_tick = moment

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        host, place = self._host, self._place
        if not self.compiled.learner.is_model:
            if place in host.receivers:
                host.learn()
        elif host.due[place] < np.inf:
            host.step(place, now + EARLY * self.period)
        outgoing = super().tick(now, target)
        host.due[place] = self.next_tick
        return outgoing

    @property
    def _is_new(self) -> bool:
        return bool(self._host.is_new[self._place])

    def _begin_cycle(self) -> None:
        if self.compiled.learner.is_model:
            return
        if not (self.overlay.is_alone or self._samples_records or self._is_new):
            return  # the trainer would find nothing to do
        super()._begin_cycle()
        self._host.is_new[self._place] = self.trainer.is_new
        self._host.packed_estimates.pop(self._place, None)
        for packed in self._host.packed_slices:
            packed.pop(self._place, None)

    def _learn(self, index: int, model: Slice, source: Address | None) -> None:
        host = self._host
        host.slices[index].append((self._place, model, self, source))
        host.receivers.add(self._place)
        host.room -= 1
        if not host.room:
            host.learn()

    def _hear(self, number: int, report: Any) -> None:
        self._host.reports[number].append((self._place, report))
        self._host.receivers.add(self._place)

    def _packed_slice(self, index: int, is_reply: bool = False) -> PackedSlice | None:
        packed = self._host.packed_slices[index]
        if self._place in packed and not (is_reply and self.compiled.learner.is_model):
            return packed[self._place]
        return super()._packed_slice(index, is_reply)

    def _packed_estimates(self) -> Any:
        return self._host.packed_estimates.get(self._place) or super()._packed_estimates()
