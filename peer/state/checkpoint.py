"""What a node has learned, as the store's "checkpoint" entry: its models and the peers it knows.

Nothing in a checkpoint changes, so another thread may pack it.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import msgpack
import numpy as np

from gossip_learning.peer.state.earlier_model import earlier_voters
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.alone import DeviceTrainer, OwnModel, Past
from gossip_learning.protocol.optimiser.schedule import FEWEST_RECORDS
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.paper.trainer import PaperTrainer
from gossip_learning.protocol.per_peer import ONE, stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address


@dataclass(frozen=True)
class Checkpoint(ABC):
    peers: list[Address]
    # The estimated number of the swarm's records that the model has learned from.
    records: float

    @staticmethod
    def of(node: Node, cached: int = CACHE_SIZE) -> "Checkpoint":
        """With the last `cached` models."""
        trainer, cache = node.trainer, node.trainer.cache.snapshots(cached)
        common = node.overlay.remembered(), trainer.census.records.item()
        if isinstance(trainer, PaperTrainer):
            freshest, withholding = [each[ONE] for each in trainer.freshest], trainer.withholding
            merged, withheld = withholding.has_merged.item(), withholding.withheld[0].tolist()
            return PaperCheckpoint(*common, freshest, cache, merged, withheld)
        assert isinstance(trainer, DeviceTrainer)
        own, held = copy.copy(trainer.own), trainer.holding
        places: Any = np.arange(len(held.loss))  # a Python number would give a view
        # A share's loss has the opposite of the last mask in it, and a reply would show that.
        shares = [replace(held.own[n], loss=held.loss[n]) for n in places]
        shared = (shares, cache[0]) if cache[0].age[-1] else None
        is_ready, fresh, steps = bool(trainer.is_ready), trainer.fresh.item(), trainer.steps.item()
        past = trainer.past if trainer.past.records else None
        return ModelCheckpoint(
            *common, own, shared, is_ready, fresh, steps, past, node.compiled.code
        )

    @staticmethod
    def blank(compiled: CompiledTask, peers: list[Address]) -> "Checkpoint":
        if compiled.learner.is_model:
            return ModelCheckpoint(peers, 0)
        slices, cache = list(compiled.layout.initial), compiled.layout.initial_snapshots
        return PaperCheckpoint(peers, 0, slices, cache, False, [True] * len(slices))

    @staticmethod
    def unpack(packed: bytes, compiled: CompiledTask) -> "Checkpoint":
        kind = ModelCheckpoint if compiled.learner.is_model else PaperCheckpoint
        return kind.from_fields(msgpack.unpackb(packed, ext_hook=_unpacked_array), compiled)

    def pack(self) -> bytes:
        return msgpack.packb(vars(self), default=_packable)

    def restore(self, node: Node, now: float) -> None:
        node.trainer.census.records[ONE] = self.records
        node.overlay.introduce(self.peers, int(now * 1000), are_stored=True)

    @abstractmethod
    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        """Without whatever is made of the peer's own records alone, and so shows them.

        Unless `wholly`, what is made only of records that were pushed out may stay.
        """


@dataclass(frozen=True)
class ModelCheckpoint(Checkpoint):
    own: OwnModel | None = None
    # The peer's shares of the swarm's model, and its model cache.
    shared: tuple[list[Share], Slice] | None = None
    # As in the trainer. Until it is told otherwise, it takes all its records for fresh.
    is_ready: bool = False
    fresh: float = np.inf
    steps: float = 0.0
    past: Past | None = None
    code: str | None = None

    @classmethod
    def from_fields(cls, fields: dict[str, Any], compiled: CompiledTask) -> Self:
        """An earlier release's model may show records, so it becomes the peer's own."""
        peers, records = fields["peers"], fields.get("records", 0)
        if "shared" not in fields:
            voters, age = earlier_voters(fields, compiled)
            known = max(records, FEWEST_RECORDS) * fields["has_merged"]
            return cls(peers, 0, OwnModel(voters, age, known) if age else None)
        own, shared, past = fields["own"], fields["shared"], fields.get("past")
        if (own or shared or past) and fields.get("code") != compiled.code:
            raise _changed(compiled, "has other code, or another size, than the stored model")
        own = own and OwnModel([*map(compiled.layout.from_table, own[0])], *own[1:])
        shared = shared and ([Share(*each) for each in shared[0]], Slice(*shared[1]))
        state = fields["is_ready"], fields["fresh"], fields["steps"]
        return cls(peers, records, own, shared, *state, past and Past(*past), compiled.code)

    def restore(self, node: Node, now: float) -> None:
        super().restore(node, now)
        trainer = node.trainer
        assert isinstance(trainer, DeviceTrainer)
        trainer.own, trainer.past = self.own, self.past or trainer.past
        trainer.is_ready[ONE], trainer.fresh[ONE] = self.is_ready, self.fresh
        trainer.steps[ONE] = self.steps
        if self.shared:
            trainer.restore(*self.shared)

    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        return replace(self, own=None, past=None if wholly else self.past)


@dataclass(frozen=True)
class PaperCheckpoint(Checkpoint):
    freshest: list[Slice]
    cache: list[Slice]
    has_merged: bool
    withheld: list[bool]

    @classmethod
    def from_fields(cls, fields: dict[str, Any], compiled: CompiledTask) -> Self:
        """Format 1 has no "records" or "withheld"."""
        shapes = [tuple(shape) for _, shape, *_ in fields["freshest"]]
        if shapes != [model.weights.shape for model in compiled.layout.initial]:
            raise _changed(compiled, "now makes models of another shape than the stored one")
        freshest, has_merged = [*map(_unpacked, fields["freshest"])], fields["has_merged"]
        cache = [stacked([*map(_unpacked, kept)]) for kept in fields["cache"]]
        withheld = fields.get("withheld", [not has_merged] * len(freshest))
        return cls(fields["peers"], fields.get("records", 0), freshest, cache, has_merged, withheld)

    def pack(self) -> bytes:
        cache = [[_packed(kept[n]) for n in range(len(kept.age))] for kept in self.cache]
        models = {"freshest": [*map(_packed, self.freshest)], "cache": cache}
        return msgpack.packb(vars(self) | models, default=_packable)

    def restore(self, node: Node, now: float) -> None:
        super().restore(node, now)
        assert isinstance(node.trainer, PaperTrainer)
        node.trainer.withholding.restore(self.has_merged, self.withheld)
        node.trainer.restore(self.freshest, self.cache)

    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        solitary = [withheld or not self.has_merged for withheld in self.withheld]
        assert isinstance(compiled.layout, ColumnLayout)
        freshest, cache = compiled.layout.without(solitary, self.freshest, self.cache)
        records = self.records * self.has_merged
        return replace(self, records=records, freshest=freshest, cache=cache, withheld=solitary)


def _changed(compiled: CompiledTask, how: str) -> InputError:
    return InputError(
        f"the learner {compiled.learner.name!r} {how}; use its earlier code",
        "or keep only the records, with `gossip-peer migrate --drop`",
    )


def _packed(model: Slice) -> list[Any]:
    return [model.age, model.weights.shape, model.weights.astype("<f4").tobytes()]


def _unpacked(fields: list[Any]) -> Slice:
    age, shape, weights, *_ = fields
    return Slice(age, np.frombuffer(weights, "<f4").reshape(shape))


def _packable(value: Any) -> Any:
    match value:
        case OwnModel():
            return [[each.table() for each in value.voters], value.age, value.records, value.steps]
        case Slice():
            return value.fields()
    if not value.ndim:
        return value.item()
    return msgpack.ExtType(0, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))


def _unpacked_array(code: int, packed: bytes) -> Any:
    kind, shape, content = msgpack.unpackb(packed)
    return np.frombuffer(content, kind).reshape(shape)
