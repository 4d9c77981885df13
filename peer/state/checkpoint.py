"""What a node has learned, as the store's "checkpoint" entry: its models and the peers it knows.

Nothing in a checkpoint changes, so another thread may pack it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import msgpack
import numpy as np

from gossip_learning.peer.state.earlier_model import earlier_voters
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.cache import CACHE_SIZE
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.alone import DeviceTrainer, OwnModel, Past
from gossip_learning.protocol.optimiser.layout import Share
from gossip_learning.protocol.optimiser.schedule import FEWEST_RECORDS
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
        own = trainer.own and replace(trainer.own)
        # A share's loss has the opposite of the last mask in it, and a reply would show that.
        shares = [replace(each.own[ONE], loss=each.loss[ONE]) for each in trainer.holdings]
        shared = (shares, cache[0]) if cache[0].age[-1] else None
        is_ready, fresh, steps = bool(trainer.is_ready), trainer.fresh.item(), trainer.steps.item()
        past = trainer.past if trainer.past.records else None
        return ModelCheckpoint(*common, own, shared, is_ready, fresh, steps, past)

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
        fields = {"peers": self.peers, "records": self.records} | self._fields()
        return msgpack.packb(fields, default=_packed_array)

    def restore(self, node: Node, now: float) -> None:
        self.restore_models(node.trainer)
        node.overlay.introduce(self.peers, int(now * 1000), are_stored=True)

    @abstractmethod
    def restore_models(self, trainer: Trainer) -> None: ...

    @abstractmethod
    def model(self, compiled: CompiledTask) -> tuple[Formula, int] | None:
        """The one that answers, if there is one, and its age."""

    @abstractmethod
    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        """Without whatever is made of the peer's own records alone, and so shows them.

        Unless `wholly`, what is made only of records that were pushed out may stay.
        """

    @abstractmethod
    def carried(self, model: Formula, age: int, new: CompiledTask, held: int) -> Self:
        """For another task, to which that model has been fitted, and `held` records."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]: ...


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

    @classmethod
    def from_fields(cls, fields: dict[str, Any], compiled: CompiledTask) -> Self:
        """An earlier release's model may show records, so it becomes the peer's own."""
        peers, records = fields["peers"], fields.get("records", 0)
        if not has_units(fields):
            voters, age = earlier_voters(fields, compiled)
            known = max(records, FEWEST_RECORDS) * fields["has_merged"]
            return cls(peers, 0, OwnModel(voters, age, known) if age else None)
        own, shared = fields["own"], fields["shared"]
        own = own and OwnModel([*map(Formula.from_dict, own[0])], *own[1:])
        shared = shared and ([Share(*each) for each in shared[0]], Slice(*shared[1]))
        state = {name: fields[name] for name in ("is_ready", "fresh", "steps")}
        past = fields.get("past")
        return cls(peers, records, own, shared, **state, past=past and Past(*past))

    def restore_models(self, trainer: Trainer) -> None:
        assert isinstance(trainer, DeviceTrainer)
        trainer.census.records[ONE], trainer.own = self.records, self.own
        trainer.is_ready[ONE], trainer.fresh[ONE] = self.is_ready, self.fresh
        trainer.steps[ONE] = self.steps
        trainer.past = self.past or trainer.past
        if self.shared:
            trainer.restore(*self.shared)

    def model(self, compiled: CompiledTask) -> tuple[Formula, int] | None:
        if self.own:
            return self.own.voters[0], self.own.age
        return _freshest(compiled, [self.shared[1]]) if self.shared and self.is_ready else None

    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        return replace(self, own=None, past=None if wholly else self.past)

    def carried(self, model: Formula, age: int, new: CompiledTask, held: int) -> Self:
        """It answers until the swarm has learned the new task. A lone peer's goes on learning."""
        own = OwnModel([model], age, self.own.records if self.own else self.records)
        own = replace(own, steps=0) if own.records <= held else own
        return type(self)(self.peers, 0, own)

    def _fields(self) -> dict[str, Any]:
        own, shared = self.own, self.shared
        return {
            "own": own and [[each.table() for each in own.voters], own.age, own.records, own.steps],
            "shared": shared and [[each.fields() for each in shared[0]], shared[1].fields()],
            "is_ready": self.is_ready,
            "fresh": self.fresh,
            "steps": self.steps,
            "past": self.past,
        }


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
            raise InputError(
                f"the learner {compiled.learner.name!r} now makes models of another shape than the "
                "stored one; use its earlier code",
                "or keep only the records, with `gossip-peer migrate --drop`",
            )
        freshest, has_merged = [*map(_unpacked, fields["freshest"])], fields["has_merged"]
        cache = [stacked([*map(_unpacked, kept)]) for kept in fields["cache"]]
        withheld = fields.get("withheld", [not has_merged] * len(freshest))
        return cls(fields["peers"], fields.get("records", 0), freshest, cache, has_merged, withheld)

    def restore_models(self, trainer: Trainer) -> None:
        assert isinstance(trainer, PaperTrainer)
        trainer.withholding.restore(self.has_merged, self.withheld)
        trainer.census.records[ONE] = self.records
        trainer.restore(self.freshest, self.cache)

    def model(self, compiled: CompiledTask) -> tuple[Formula, int] | None:
        return _freshest(compiled, self.cache)

    def unlearned(self, compiled: CompiledTask, wholly: bool = True) -> Self:
        solitary = [withheld or not self.has_merged for withheld in self.withheld]
        assert isinstance(compiled.layout, ColumnLayout)
        freshest, cache = compiled.layout.without(solitary, self.freshest, self.cache)
        records = self.records * self.has_merged
        return replace(self, records=records, freshest=freshest, cache=cache, withheld=solitary)

    def carried(self, model: Formula, age: int, new: CompiledTask, held: int) -> Self:
        assert isinstance(new.layout, ColumnLayout)
        slices = new.layout.slices_of(model, age)
        cache, withheld = [stacked([each]) for each in slices], [any(self.withheld)] * len(slices)
        return replace(self, freshest=slices, cache=cache, withheld=withheld)

    def _fields(self) -> dict[str, Any]:
        return {
            "freshest": [*map(_packed, self.freshest)],
            "cache": [[_packed(kept[n]) for n in range(len(kept.age))] for kept in self.cache],
            "has_merged": self.has_merged,
            "withheld": self.withheld,
        }


def stored_fields(packed: bytes) -> dict[str, Any]:
    """What can be read without the task, such as the "peers"."""
    fields: dict[str, Any] = msgpack.unpackb(packed)
    return fields


def has_units(fields: dict[str, Any]) -> bool:
    """Whether the stored model means something only in its task's units."""
    return "shared" in fields


def _freshest(compiled: CompiledTask, cache: list[Slice]) -> tuple[Formula, int] | None:
    predictor = Predictor(compiled.layout, cache)
    return (predictor.freshest, predictor.age) if predictor.age else None


def _packed(model: Slice) -> list[Any]:
    return [model.age, model.weights.shape, model.weights.astype("<f4").tobytes()]


def _unpacked(fields: list[Any]) -> Slice:
    age, shape, weights, *_ = fields
    return Slice(age, np.frombuffer(weights, "<f4").reshape(shape))


def _packed_array(array: Any) -> Any:
    if not array.ndim:
        return array.item()
    return msgpack.ExtType(0, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))


def _unpacked_array(code: int, packed: bytes) -> Any:
    kind, shape, content = msgpack.unpackb(packed)
    return np.frombuffer(content, kind).reshape(shape)
