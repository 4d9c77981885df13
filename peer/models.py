"""The models that answer at a peer: the swarm's, and once it is asked for, the personal one.

A personal model is never older than the records: after teaching or forgetting, a question waits
for the next fit. The swarm's model changes all the time, so fits follow it in the background.
Nothing here is written to the node or the store.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.protocol.errors import InputError, NotReadyError
from gossip_learning.protocol.learning.predictor import (
    EVEN,
    FormulaPredictor,
    Predictor,
    require_threshold,
)
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask

# How many columns are worked on at once, and how many numbers are written out with their names.
DENSE_AT_ONCE, SPARSE_AT_ONCE = 1 << 17, 1 << 20
SPELLED_AT_ONCE = 1 << 12

Spelled: TypeAlias = list[dict[str, Any]]
# Following the swarm's model takes at most about this share of a core.
SHARE_OF_TIME = 0.03
# Seconds between looks at the swarm's model, unless the period is shorter.
LOOK_INTERVAL = 1.0

# Whether the personal model helps, the error without it, and the error with it.
Verdict: TypeAlias = tuple[bool | None, float | None, float | None]


class Manner(NamedTuple):
    """How a question is to be answered."""

    voted: bool
    personal: bool
    threshold: float = EVEN
    explain: bool = False

    def check(self, compiled: CompiledTask) -> None:
        require_threshold(self.threshold, compiled.layout)
        if self.explain and not compiled.learner.has_formula:
            raise InputError(
                f"explain needs a weight for each feature, and the model {compiled.learner.name!r} "
                "has only its own parameters"
            )
        if self.voted and (self.personal or self.explain):
            other = "personal" if self.personal else "explain"
            advice = "leave out voted and voters"
            raise InputError(f"{other} works on the freshest model alone, so {advice}")


class LocalModel:
    """What a peer's model says at one moment, worked out in pieces that take little memory."""

    def __init__(self, compiled: CompiledTask, predictor: Predictor) -> None:
        self.age = predictor.age
        self._compiled, self._predictor = compiled, predictor
        encoder, self._named = compiled.encoder, max(len(compiled.classes), 2)
        dense = max(encoder.dense_width, self._named, compiled.learner.formula_units)
        self._batch = min(DENSE_AT_ONCE // dense, SPARSE_AT_ONCE // encoder.width) or 1

    @property
    def formula(self) -> Formula:
        self.require_training()
        return self._predictor.freshest

    def few(self, manner: Manner) -> int:
        """Up to this many instances are answered in one piece."""
        named = self._named + len(self._compiled.task.features) if manner.explain else self._named
        return min(SPELLED_AT_ONCE // named or 1, self._batch)

    def predict(self, instances: list[Any], manner: Manner) -> tuple[Spelled, list[str]]:
        """The predictions, and notes on the instances."""
        if len(instances) > self.few(manner):
            parts, notes = self.predict_many(instances, manner)
            return list(chain.from_iterable(parts)), notes
        rows, notes = self.encode(instances)
        return self._answers(rows, manner), notes

    def encode(self, instances: list[Any]) -> tuple[Rows, list[str]]:
        rows, fit = self._compiled.encoder.rows(instances), self._compiled.fit
        return rows, fit.notes(fit.of_cases(instances, rows), len(instances))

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
            table["voters"] = (each.table() for each in chain.from_iterable(groups))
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


class _Fit(NamedTuple):
    # The revision of the records, and the swarm's model, that it was made from.
    records: int
    shared: LocalModel
    # None if there is nothing to correct, or too little to correct it by.
    model: LocalModel | None = None
    verdict: Verdict = (False, None, None)
    seconds: float = 0.0


class Models:
    def __init__(self, node: Node, persistence: Persistence) -> None:
        self.compiled, self._node, self._persistence = node.compiled, node, persistence
        self._shared: tuple[int, LocalModel] | None = None
        self._fit: _Fit | None = None
        self._fitting = asyncio.Lock()

    def shared(self) -> LocalModel:
        revision = self._node.trainer.revision
        if self._shared is None or self._shared[0] != revision:
            self._shared = revision, LocalModel(self.compiled, self._node.trainer.predictor())
        return self._shared[1]

    def early(self) -> LocalModel:
        """As `shared`, but also a swarm's model that is not yet worth asking."""
        return LocalModel(self.compiled, self._node.trainer.predictor(early=True))

    def last(self, personal: bool) -> LocalModel:
        """The personal one may be behind the records, unless `personalise` came first."""
        return (personal and self._fit and self._fit.model) or self.shared()

    def now(self, personal: bool) -> LocalModel:
        """For a caller that cannot wait. A fit that is due holds up the loop."""
        if personal and self.is_behind():
            self._keep(self._next_fit()())
        return self.last(personal)

    def is_behind(self, revision: int | None = None) -> bool:
        """Whether a fit is due, for that revision of the records or else for the present one."""
        fit, wanted = self._fit, self._persistence.revision if revision is None else revision
        return not fit or fit.records < wanted or (not fit.shared.age and self.shared().age > 0)

    async def personalise(self) -> None:
        """Wait until the personal model knows the records that are held now."""
        if self.is_behind(wanted := self._persistence.revision):
            async with self._fitting:
                if self.is_behind(wanted):
                    self._keep(await asyncio.to_thread(self._next_fit()))

    async def follow_records(self) -> None:
        """Spares `now` a fit, if the personal model is in use."""
        if self._fit:
            await self.personalise()

    async def follow_swarm(self) -> None:
        """Runs until cancelled. It fits only a personal model that is in use."""
        while True:
            if not (fit := self._fit):
                await asyncio.sleep(LOOK_INTERVAL)
                continue
            interval = min(self._node.period, LOOK_INTERVAL)
            await asyncio.sleep(max(fit.seconds / SHARE_OF_TIME, interval))
            try:
                async with self._fitting:
                    if fit is self._fit and (fit.shared is not self.shared() or self.is_behind()):
                        self._keep(await asyncio.to_thread(self._next_fit()))
            except Exception:  # the next question tries again, and so gets a fresh fit or the error
                self._fit = None

    def verdict(self) -> Verdict:
        return self._fit.verdict if self._fit and not self.is_behind() else (None, None, None)

    def _next_fit(self) -> Callable[[], _Fit]:
        """It takes what it needs at once, and may then run on any thread."""
        from gossip_learning.protocol.personal.correction import personalise

        shared, records = self.shared(), self._persistence.revision
        formula, examples = shared.formula if shared.age else None, self._persistence.examples

        def fit() -> _Fit:
            started = time.monotonic()
            found = formula and personalise(formula, examples, self.compiled.learner)
            if not found:
                return _Fit(records, shared)
            predictor = FormulaPredictor(self.compiled.layout, [found.model], shared.age)
            model = LocalModel(self.compiled, predictor)
            return _Fit(records, shared, model, found.verdict, time.monotonic() - started)

        return fit

    def _keep(self, fit: _Fit) -> None:
        if not self._fit or self._fit.records <= fit.records:
            self._fit = fit
