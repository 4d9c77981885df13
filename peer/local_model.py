"""What a peer's model says at one moment, worked out in pieces that take little memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import NotReadyError
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.task.compiled import CompiledTask

# How many numbers are worked on at once, and how many are written out with their classes' names.
COMPUTED_AT_ONCE = 1 << 17
SPELLED_AT_ONCE = 1 << 12

# Gives the instances a part at a time, and may be called again.
Parts: TypeAlias = Callable[[], Iterable[list[Any]]]


class LocalModel:
    def __init__(self, compiled: CompiledTask, predictor: Predictor) -> None:
        self.age = predictor.age
        self._compiled, self._predictor = compiled, predictor
        classes, units = max(len(compiled.classes), 2), compiled.layout.learner.hidden_units
        self._batch = max(COMPUTED_AT_ONCE // max(compiled.encoder.dense_width, classes, units), 1)
        # Up to this many instances are answered in one piece.
        self.few = min(SPELLED_AT_ONCE // classes, self._batch)

    def predict(self, instances: list[Any], voted: bool) -> list[dict[str, Any]]:
        if len(instances) > self.few:
            return list(chain.from_iterable(self.predict_many(lambda: [instances], voted)[0]))
        rows = self._compiled.encoder.rows(instances)
        self._require_training()
        return self._predictor.predict(rows, voted)

    def predict_many(self, parts: Parts, voted: bool) -> tuple[Iterator[list[dict[str, Any]]], int]:
        """The predictions in parts, and their number. Every error is raised here."""
        layout, few = self._compiled.layout, self.few
        batches = self._predictor.predict_batches(lambda: self._batches(parts()), voted)
        self._require_training()
        spelled = (
            batch.spelled(layout, slice(start, start + few))
            for batch in batches
            for start in range(0, len(batch), few)
        )
        return spelled, sum(map(len, batches))

    def table(self, voters: bool) -> dict[str, Any]:
        """What `/v1/model` shows, with arrays for lists, and an iterator over the voters."""
        self._require_training()
        compiled, predictor = self._compiled, self._predictor
        table = {"model_age": self.age, "task": compiled.task.to_dict()}
        table |= {"fingerprint": compiled.fingerprint.hex()} | predictor.freshest.table()
        if voters:
            table["voters"] = map(Formula.table, chain.from_iterable(predictor.voter_groups()))
        return table

    def _batches(self, parts: Iterable[list[Any]]) -> Iterator[Rows]:
        first = 0
        for part in parts:
            for start in range(0, len(part), self._batch):
                batch = part[start : start + self._batch]
                yield self._compiled.encoder.rows(batch, first=first + start)
            first += len(part)
            part = batch = []  # or two parts would be held while the next is made

    def _require_training(self) -> None:
        if not self.age:
            raise NotReadyError("no trained model yet: teach this peer, or let it join a swarm")
