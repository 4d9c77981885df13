"""Real nodes that share a process, and so learn and pack their models in batches.

What a node receives waits until one of the receivers is due to send, and is then learned from
together. Replies are sent at once, from the models as they were before the waiting arrivals.
Otherwise a burst of requests would break every batch up.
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
from gossip_learning.testbed.batch.trainers import Trainers

MAX_WAITING = 2048


class Host:
    """The work that waits, and what each peer will send next. Peers go by their places."""

    def __init__(self, compiled: CompiledTask, trainers: Trainers) -> None:
        self.compiled, self.trainers = compiled, trainers
        self.receivers: set[int] = set()
        # By the number of the estimate, and by the index of the slice.
        self.reports: defaultdict[int, list[tuple[int, Any]]] = defaultdict(list)
        self.slices: defaultdict[int, list[tuple[int, Slice, Node, Any]]] = defaultdict(list)
        self.sent: defaultdict[int, list[int]] = defaultdict(list)
        # A peer that finds nothing here packs for itself.
        self.packed_slices: list[dict[int, PackedSlice]] = [{} for _ in compiled.codecs]
        self.packed_estimates: dict[int, tuple[bytes, ...]] = {}
        self.room = self._capacity = min(len(trainers.everyone), MAX_WAITING)

    def learn(self) -> None:
        changed = {index: self.count_sent(index) for index in sorted({*self.sent, *self.slices})}
        for number, reports in sorted(self.reports.items()):
            peers, heard = zip(*reports, strict=True)
            self.trainers.hear(number, np.array(peers), stacked(heard))
        for index, senders in changed.items():
            if arrivals := self.slices.pop(index, None):
                peers, models, nodes, sources = zip(*arrivals, strict=True)
                refused = self.trainers.receive(index, np.array(peers), stacked(models))
                for node, source in compress(zip(nodes, sources, strict=True), refused.tolist()):
                    if source:
                        node.reject(Reason.IMPLAUSIBLE, source)
                senders += peers
            self._pack_slice(index, list({*senders}))
        if receivers := list(self.receivers):
            estimates = self.trainers[np.array(receivers)].estimates
            packed = [map(each.pack, unstacked(each.report())) for each in estimates]
            self.packed_estimates.update(zip(receivers, zip(*packed, strict=True), strict=True))
        self.reports.clear()
        self.receivers, self.room = set(), self._capacity

    def count_sent(self, index: int) -> list[int]:
        """Tells the models of those who have sent this slice, and returns them."""
        if senders := self.sent.pop(index, []):
            self.trainers[np.array(senders)].models[index].on_sent()
        return senders

    def _pack_slice(self, index: int, peers: list[int]) -> None:
        models = self.trainers[np.array(peers)].models[index].outgoing()
        packed = self.compiled.codecs[index].pack_each(index, models)
        self.packed_slices[index].update(zip(peers, packed, strict=True))


class HostedNode(Node):
    def __init__(self, host: Host, rng: random.Random, place: int, **options: Any) -> None:
        """Its first tick is within a period of time zero."""
        super().__init__(host.compiled, rng, 0.0, trainer=host.trainers[place], **options)
        self._host, self._place, self._samples_records = host, place, self.trainer.samples_records

    def tick(self, now: float, target: Address | None = None) -> Outgoing:
        if self._place in self._host.receivers:
            self._host.learn()
        return super().tick(now, target)

    def _begin_cycle(self) -> None:
        is_alone = self.overlay.is_alone
        if not (is_alone or self._samples_records or self._withholding.is_waiting):
            return  # the trainer would find nothing to do
        revision = self.trainer.revision
        super()._begin_cycle()
        if is_alone or self.trainer.revision != revision:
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

    def _pack(self, index: int) -> PackedSlice:
        if packed := self._host.packed_slices[index].get(self._place):
            return packed
        if self._place in self._host.sent.get(index, ()):
            self._host.count_sent(index)
        return super()._pack(index)

    def _packed_estimates(self) -> Any:
        return self._host.packed_estimates.get(self._place) or super()._packed_estimates()

    def _on_sent(self, index: int) -> None:
        self._host.sent[index].append(self._place)
        self._host.packed_slices[index].pop(self._place, None)
