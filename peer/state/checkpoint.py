"""What a node has learned, as the store's "checkpoint" entry: its models and the peers it knows."""

from dataclasses import dataclass
from typing import Any, Self

import msgpack
import numpy as np

from gossip_learning.protocol.learning.model import Scaling, Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.wire.address import Address

# Stored peers may be long gone, so they enter the view with most of their lifetime spent.
SPENT_SHARE = 0.8


@dataclass(frozen=True)
class Checkpoint:
    freshest: list[Slice]
    cache: list[list[Slice]]
    has_merged: bool
    peers: list[Address]

    @classmethod
    def of(cls, node: Node) -> Self:
        """Cheap, since slices never change; packing can then happen on another thread."""
        trainer, membership = node.trainer, node.membership
        peers = dict.fromkeys(membership.view.addresses() + membership.contacts.acquaintances)
        cache = [list(snapshots) for snapshots in trainer.cache]
        return cls(list(trainer.freshest), cache, trainer.has_merged, list(peers))

    def restore(self, node: Node, now: float) -> None:
        node.trainer.restore(self.freshest, self.cache, self.has_merged)
        spent = int(SPENT_SHARE * node.membership.view.lifetime)
        node.membership.introduce(self.peers, int(now * 1000) - spent)

    def pack(self) -> bytes:
        return msgpack.packb(
            {
                "freshest": [_pack_slice(model) for model in self.freshest],
                "cache": [[_pack_slice(model) for model in snapshots] for snapshots in self.cache],
                "has_merged": self.has_merged,
                "peers": self.peers,
            }
        )

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        fields = msgpack.unpackb(packed)
        return cls(
            [_unpack_slice(*model) for model in fields["freshest"]],
            [[_unpack_slice(*model) for model in snapshots] for snapshots in fields["cache"]],
            fields["has_merged"],
            fields["peers"],
        )


def _pack_slice(model: Slice) -> list[Any]:
    scaling = b""
    if model.scaling:
        scaling = np.array([model.scaling.center, model.scaling.scale], "<f8").tobytes()
    return [model.age, model.weights.shape, model.weights.astype("<f4").tobytes(), scaling]


def _unpack_slice(age: int, shape: list[int], weights: bytes, scaling: bytes) -> Slice:
    center, scale = np.frombuffer(scaling, "<f8").reshape(2, len(scaling) // 16)
    return Slice(
        age,
        np.frombuffer(weights, "<f4").reshape(shape),
        Scaling(center, scale) if scaling else None,
    )
