"""What a node has learned, as the store's "checkpoint" entry: its models and the peers it knows."""

from dataclasses import dataclass
from typing import Any, Self

import msgpack
import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.per_peer import stacked
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.slices import SliceCodec


@dataclass(frozen=True)
class Checkpoint:
    freshest: list[Slice]
    cache: list[Slice]
    # The estimated number of the swarm's records that the model has learned from.
    records: float
    has_merged: bool
    withheld: list[bool]
    peers: list[Address]

    @classmethod
    def of(cls, node: Node, cached: int = CACHE_SIZE) -> Self:
        """With the last `cached` models. Nothing in it changes, so another thread may pack it."""
        trainer = node.trainer
        learned = trainer.freshest, trainer.cache.snapshots(cached), trainer.census.records
        shared = trainer.withholding.has_merged, trainer.withholding.withheld.tolist()
        return cls(*learned, *shared, node.overlay.remembered())

    @classmethod
    def blank(cls, layout: Layout, peers: list[Address]) -> Self:
        withheld = [True] * len(layout.spans)
        return cls(layout.initial, layout.initial_snapshots, 0, False, withheld, peers)

    @property
    def solitary(self) -> list[bool]:
        """Whether each slice is made of the peer's own records alone, and so shows them."""
        return [withheld or not self.has_merged for withheld in self.withheld]

    def unlearned(self, layout: Layout) -> Self:
        """With the solitary slices set back to the initial ones."""
        freshest, cache = list(self.freshest), list(self.cache)
        for index in np.flatnonzero(self.solitary):
            freshest[index], cache[index] = layout.initial[index], layout.initial_snapshots[index]
        records = self.records * self.has_merged
        return type(self)(freshest, cache, records, self.has_merged, self.solitary, self.peers)

    def restore_models(self, node: Node) -> None:
        node.trainer.withholding.restore(self.has_merged, self.withheld)
        node.trainer.census.records = self.records
        node.trainer.restore(self.freshest, self.cache)

    def restore(self, node: Node, now: float) -> None:
        self.restore_models(node)
        node.overlay.introduce(self.peers, int(now * 1000), are_stored=True)

    def pack(self, layout: Layout) -> bytes:
        slices = list(
            zip((rule.codec for rule in layout.rules), self.freshest, self.cache, strict=True)
        )
        return msgpack.packb(
            {
                "freshest": [_packed(codec, model) for codec, model, _ in slices],
                "cache": [
                    [_packed(codec, kept[n]) for n in range(len(kept.age))]
                    for codec, _, kept in slices
                ],
                # The numbers that the learner keeps with each freshest slice, if it has any.
                "standings": [
                    [more] for codec, model, _ in slices if (more := codec.to_store(model)[1])
                ],
                "records": self.records,
                "has_merged": self.has_merged,
                "withheld": self.withheld,
                "peers": self.peers,
            }
        )

    @classmethod
    def unpack(cls, packed: bytes, layout: Layout) -> Self:
        """The first release stored no "standings", "records" or "withheld"."""
        fields, freshest, cache = msgpack.unpackb(packed), [], []
        shapes = [tuple(shape) for _, shape, *_ in fields["freshest"]]
        if shapes != [model.weights.shape for model in layout.initial]:
            raise InputError(
                f"the learner {layout.learner.name!r} now makes models of another shape than the "
                "stored one; use its earlier code",
                "or keep only the records, with `gossip-peer migrate --drop`",
            )
        numbers = fields.get("standings") or [[[]]] * len(layout.rules)
        slices = zip(layout.rules, fields["freshest"], fields["cache"], numbers, strict=True)
        for rule, model, kept, [more] in slices:
            freshest.append(_unpacked(rule.codec, model, more))
            cache.append(stacked([_unpacked(rule.codec, snapshot, None) for snapshot in kept]))
        withheld = fields.get("withheld", [not fields["has_merged"]] * len(freshest))
        records, has_merged = fields.get("records", 0), fields["has_merged"]
        return cls(freshest, cache, records, has_merged, withheld, fields["peers"])


def stored_peers(packed: bytes) -> list[Address]:
    """The one part that can be read without the task."""
    peers: list[Address] = msgpack.unpackb(packed)["peers"]
    return peers


def _packed(codec: SliceCodec, model: Slice) -> list[Any]:
    weights = model.weights
    return [model.age, weights.shape, weights.astype("<f4").tobytes(), codec.to_store(model)[0]]


def _unpacked(codec: SliceCodec, fields: list[Any], more: list[float] | None) -> Slice:
    age, shape, weights, own = fields
    return codec.from_store(age, np.frombuffer(weights, "<f4").reshape(shape), own, more)
