"""What a peer's model says at one moment, worked out in pieces that take little memory."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from gossip_learning.protocol.errors import InputError, NotReadyError
from gossip_learning.protocol.learning.predictor import EVEN, Predictor, require_threshold
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.task.compiled import CompiledTask

# How many columns are worked on at once, and how many numbers are written out with their names.
DENSE_AT_ONCE, SPARSE_AT_ONCE = 1 << 17, 1 << 20
SPELLED_AT_ONCE = 1 << 12

Spelled: TypeAlias = list[dict[str, Any]]


class Manner(NamedTuple):
    """How a question is to be answered."""

    voted: bool
    personal: bool
    threshold: float
    explain: bool


def checked_manner(
    compiled: CompiledTask,
    voted: bool,
    personal: bool,
    threshold: float = EVEN,
    explain: bool = False,
) -> Manner:
    require_threshold(threshold, compiled.layout)
    if voted and (personal or explain):
        other = "personal" if personal else "explain"
        raise InputError(
            f"{other} works on the freshest model alone, so leave out voted and voters"
        )
    return Manner(voted, personal, threshold, explain)


class LocalModel:
    def __init__(self, compiled: CompiledTask, predictor: Predictor) -> None:
        self.age = predictor.age
        self._compiled, self._predictor = compiled, predictor
        encoder, self._named = compiled.encoder, max(len(compiled.classes), 2)
        dense = max(encoder.dense_width, self._named, compiled.learner.hidden_units)
        self._batch = min(DENSE_AT_ONCE // dense, SPARSE_AT_ONCE // encoder.width) or 1

    @property
    def formula(self) -> Formula:
        self.require_training()
        return self._predictor.freshest

    def with_formula(self, formula: Formula) -> "LocalModel":
        return LocalModel(self._compiled, self._predictor.with_freshest(formula))

    def few(self, manner: Manner) -> int:
        """Up to this many instances are answered in one piece."""
        named = self._named + len(self._compiled.task.features) if manner.explain else self._named
        return min(SPELLED_AT_ONCE // named or 1, self._batch)

    def predict(self, instances: list[Any], manner: Manner) -> tuple[Spelled, list[str]]:
        """The predictions, and notes on the instances."""
        if len(instances) > self.few(manner):
            parts, notes = self.predict_many(instances, manner)
            return list(chain.from_iterable(parts)), notes
        rows, fit = self._compiled.encoder.rows(instances), self._compiled.fit
        notes = fit.notes(fit.of_cases(instances, rows), len(instances))
        return self._answers(rows, manner), notes

    def notes(self, instance: object) -> list[str]:
        fit = self._compiled.fit
        return fit.notes(fit.of_cases([instance], self._compiled.encoder.rows([instance])), 1)

    def predict_many(
        self, instances: list[Any], manner: Manner
    ) -> tuple[Iterator[Spelled], list[str]]:
        """The predictions in parts, and notes. Every error is raised here."""
        layout, few, fit = self._compiled.layout, self.few(manner), self._compiled.fit
        tally = fit.nothing

        def encoded(size: int = self._batch) -> Iterator[Rows]:
            nonlocal tally
            tally = fit.nothing
            for start in range(0, len(instances), size):
                batch = instances[start : start + size]
                rows = self._compiled.encoder.rows(batch, first=start)
                tally += fit.of_cases(batch, rows, start) or fit.nothing
                yield rows

        batches = self._predictor.predict_batches(encoded, manner.voted)
        self.require_training()
        spelled = (
            self._with_threshold(batch.spelled(layout, slice(start, start + few)), manner.threshold)
            for batch in batches
            for start in range(0, len(batch), few)
        )
        if manner.explain:  # too many numbers to keep, so the instances are encoded again
            spelled = (self._answers(rows, manner) for rows in encoded(few))
        return spelled, fit.notes(tally, len(instances))

    def table(self, voters: bool) -> dict[str, Any]:
        """What `/v1/model` shows, with arrays for lists, and an iterator over the voters."""
        compiled, groups = self._compiled, self._predictor.voter_groups()
        table = {"model_age": self.age, "task": compiled.task.to_dict()}
        table |= {"fingerprint": compiled.fingerprint.hex()} | self.formula.table()
        if voters:
            table["voters"] = map(Formula.table, chain.from_iterable(groups))
        return table

    def exporter(self, threshold: float) -> Callable[[], bytes]:
        """What makes an ONNX file of this model, on any thread."""
        from gossip_learning.peer.export import as_onnx

        require_threshold(threshold, self._compiled.layout)
        return partial(as_onnx, self.table(voters=False), threshold)

    def _answers(self, rows: Rows, manner: Manner) -> Spelled:
        self.require_training()
        predictions = self._predictor.predict(rows, manner.voted)
        if manner.explain:
            from gossip_learning.protocol.task.explanation import explanations

            found = explanations(self._compiled.encoder, self.formula, rows)
            predictions = [each | more for each, more in zip(predictions, found, strict=True)]
        return self._with_threshold(predictions, manner.threshold)

    def _with_threshold(self, predictions: Spelled, threshold: float) -> Spelled:
        if threshold != EVEN:
            for prediction in predictions:
                _, second = prediction["probabilities"].values()
                prediction["label"] = self._compiled.classes[second >= threshold]
        return predictions

    def require_training(self) -> None:
        if not self.age:
            raise NotReadyError(
                "no trained model yet: a peer that is alone needs a record, and a swarm needs ten "
                "records and a few dozen cycles; see `sharing` in the status"
            )
