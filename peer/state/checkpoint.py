"""What a node has learned, as the store's "checkpoint" entry: its models and the peers it knows."""

from dataclasses import dataclass
from typing import Any, Self

import msgpack
import numpy as np

from gossip_learning.protocol.learning import standing
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import Scaling, Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.wire.address import Address

# Stored peers may be long gone, so they enter the view with most of their lifetime spent.
SPENT_SHARE = 0.8


@dataclass(frozen=True)
class Checkpoint:
    freshest: list[Slice]
    cache: list[Slice]
    # How many stand behind the model.
    records: float
    has_merged: bool
    withheld: list[bool]
    peers: list[Address]

    @classmethod
    def of(cls, node: Node, cached: int = CACHE_SIZE) -> Self:
        """A copy, so that packing can happen on another thread. It has the last `cached` models."""
        trainer = node.trainer
        learned = trainer.freshest, trainer.cache(cached), trainer.records
        return cls(*learned, trainer.has_merged, trainer.withheld, known_peers(node))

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
        node.trainer.restore(
            self.freshest, self.cache, self.records, self.has_merged, self.withheld
        )

    def restore(self, node: Node, now: float) -> None:
        self.restore_models(node)
        spent = int(SPENT_SHARE * node.membership.view.lifetime)
        node.membership.introduce(self.peers, int(now * 1000) - spent)

    def pack(self) -> bytes:
        return msgpack.packb(
            {
                "freshest": [_pack_row(model, 0) for model in self.freshest],
                "cache": [[_pack_row(kept, n) for n in range(len(kept))] for kept in self.cache],
                "standings": [m.standing.tolist() for m in self.freshest if m.standing is not None],
                "records": self.records,
                "has_merged": self.has_merged,
                "withheld": self.withheld,
                "peers": self.peers,
            }
        )

    @classmethod
    def unpack(cls, packed: bytes, layout: Layout) -> Self:
        """The first release stored no standings, number of records or withheld slices."""
        fields = msgpack.unpackb(packed)
        freshest = [_unpack_row(*model) for model in fields["freshest"]]
        if layout.initial[0].standing is not None:
            stored = fields.get("standings") or [standing.from_age(m.age) for m in freshest]
            for model, stands in zip(freshest, stored, strict=True):
                model.standing = np.array(stands)
        return cls(
            freshest,
            [Slice.stack([_unpack_row(*model) for model in kept]) for kept in fields["cache"]],
            fields.get("records", 0),
            fields["has_merged"],
            fields.get("withheld", [not fields["has_merged"]] * len(freshest)),
            fields["peers"],
        )


def stored_peers(packed: bytes) -> list[Address]:
    """The one part that can be read without the task."""
    peers: list[Address] = msgpack.unpackb(packed)["peers"]
    return peers


def known_peers(node: Node) -> list[Address]:
    membership = node.membership
    return list(dict.fromkeys(membership.view.addresses() + membership.contacts.acquaintances))


def _pack_row(models: Slice, row: int) -> list[Any]:
    weights, scaling = models.weights[row], b""
    if models.scaling:
        scaling = np.array([models.scaling.center[row], models.scaling.scale[row]], "<f8").tobytes()
    return [int(models.age[row]), weights.shape, weights.astype("<f4").tobytes(), scaling]


def _unpack_row(age: int, shape: list[int], weights: bytes, scaling: bytes) -> Slice:
    center, scale = np.frombuffer(scaling, "<f8").reshape(2, 1, len(scaling) // 16)
    return Slice(
        np.array([age], np.int64),
        np.frombuffer(weights, "<f4").reshape(1, *shape),
        Scaling(center, scale) if scaling else None,
    )
