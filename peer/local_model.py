"""What a peer's model says at one moment, worked out in pieces that take little memory."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from gossip_learning.protocol.errors import InputError, NotReadyError
from gossip_learning.protocol.learning.predictor import EVEN, Predictor, require_threshold
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.fit import Tally

# How many numbers are worked on at once, and how many are written out with their names.
COMPUTED_AT_ONCE = 1 << 17
SPELLED_AT_ONCE = 1 << 12
NOT_READY = (
    "no trained model yet: a peer that is alone needs a record, and a swarm needs ten records "
    "and a few dozen cycles; see `sharing` in the status"
)

# Gives the instances a part at a time, and may be called again.
Parts: TypeAlias = Callable[[], Iterable[list[Any]]]
Spelled: TypeAlias = list[dict[str, Any]]


class Manner(NamedTuple):
    """How a question is to be answered."""

    voted: bool
    personal: bool
    threshold: float
    explain: bool


PLAIN = Manner(False, False, EVEN, False)


def checked_manner(
    compiled: CompiledTask,
    voted: bool,
    personal: bool,
    threshold: float = EVEN,
    explain: bool = False,
) -> Manner:
    if not (voted or personal or explain) and threshold == EVEN:
        return PLAIN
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
        classes, units = max(len(compiled.classes), 2), compiled.learner.hidden_units
        self._batch = max(COMPUTED_AT_ONCE // max(compiled.encoder.dense_width, classes, units), 1)
        self._named = classes

    @property
    def formula(self) -> Formula:
        self._require_training()
        return self._predictor.freshest

    def with_formula(self, formula: Formula) -> "LocalModel":
        return LocalModel(self._compiled, self._predictor.with_freshest(formula))

    def few(self, manner: Manner) -> int:
        """Up to this many instances are answered in one piece."""
        named = self._named + len(self._compiled.task.features) if manner.explain else self._named
        return min(SPELLED_AT_ONCE // named or 1, self._batch)

    def predict(self, instances: list[Any], manner: Manner) -> tuple[Spelled, list[str]]:
        """The predictions, and notes on the instances."""
        if len(instances) > 1 and len(instances) > self.few(manner):
            parts, _, notes = self.predict_many(lambda: [instances], manner)
            return list(chain.from_iterable(parts)), notes
        rows, fit = self._compiled.encoder.rows(instances), self._compiled.fit
        notes = fit.notes(fit.of_cases(instances, rows), len(instances))
        if manner is PLAIN and self.age:  # the usual question takes the shortest way
            return self._predictor.predict(rows), notes
        return self._answers(rows, manner), notes

    def notes(self, instance: Any) -> list[str]:
        fit = self._compiled.fit
        return fit.notes(fit.of_cases([instance], self._compiled.encoder.rows([instance])), 1)

    def predict_many(
        self, parts: Parts, manner: Manner
    ) -> tuple[Iterator[Spelled], int, list[str]]:
        """The predictions in parts, their number, and notes. Every error is raised here."""
        layout, few, fit = self._compiled.layout, self.few(manner), self._compiled.fit
        tallies: list[Tally] = []
        batches = self._predictor.predict_batches(
            lambda: self._batches(parts(), self._batch, tallies), manner.voted
        )
        self._require_training()
        spelled = (
            self._with_threshold(batch.spelled(layout, slice(start, start + few)), manner.threshold)
            for batch in batches
            for start in range(0, len(batch), few)
        )
        if manner.explain:  # too many numbers to keep, so the instances are read again
            spelled = (self._answers(rows, manner) for rows in self._batches(parts(), few))
        count = sum(map(len, batches))
        return spelled, count, fit.notes(tallies[0], count)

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
        self._require_training()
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

    def _batches(
        self, parts: Iterable[list[Any]], size: int, tallies: list[Tally] | None = None
    ) -> Iterator[Rows]:
        """If there is a list, it is left with the one tally of all the instances."""
        first, fit = 0, self._compiled.fit
        if tallies is not None:
            tallies[:] = [fit.nothing]
        for part in parts:
            for start in range(0, len(part), size):
                batch = part[start : start + size]
                rows = self._compiled.encoder.rows(batch, first=first + start)
                if tallies:
                    tallies[0] += fit.of_cases(batch, rows, first + start) or fit.nothing
                yield rows
            first += len(part)
            part = batch = []  # or two parts would be held while the next is made

    def _require_training(self) -> None:
        if not self.age:
            raise NotReadyError(NOT_READY)
