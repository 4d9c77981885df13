"""Calls a `Model` for many peers, whether or not it is `batched`. A call that fails gives NaN."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from gossip_learning.protocol.errors import LearnerError
from gossip_learning.protocol.learners.failures import BadResultError, finite, guarded, shaped
from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.model.block import SparseRows
from gossip_learning.protocol.per_peer import Floats, Indices

# An index of arrays: one peer's, or the empty one for all.
Peer: TypeAlias = tuple[int, ...]
# So many made-up records measure a model's slope.
PROBES = 16
# The deviation of a trained model's scores, for classes and for a number.
TRAINED_SPREAD = (1.3, 0.7)
GROWTH, GROWTHS = 1.1, 18


class ModelRule:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.first = self.required(guarded(model, self._first))
        self.penalty = self.required(guarded(model, self._penalty))

    def scores(self, parameters: Floats, x: Any) -> Floats:
        def one(_: Peer, parameters: Floats, x: Any) -> Floats:
            return self._as_scores(self._model.scores(parameters, x), x)

        return self._each(one, parameters, x, (*x.shape[:-1], self._model.outputs))

    def gradient(
        self, parameters: Floats, x: Any, residuals: Callable[[Floats, Peer], Floats]
    ) -> Floats:
        """For a step of training. `residuals` makes them from the scores."""

        def one(peer: Peer, parameters: Floats, x: Any) -> Floats:
            scores, backward = self._model.training_pass(parameters, x)
            gradient = backward(residuals(self._as_scores(scores, x), peer))
            return shaped(gradient, parameters.shape, "gradient")

        return self._each(one, parameters, x, parameters.shape)

    def part(self, parameters: Floats, x: Any, residuals: Floats, chosen: Indices) -> Floats:
        """The length of each peer's gradient on one `chosen` record."""

        def one(peer: Peer, parameters: Floats, x: Any) -> Any:
            row = [chosen[peer]]
            return np.linalg.norm(self._model.gradient(parameters, x[row], residuals[peer][row]))

        return self._each(one, parameters, x, chosen.shape, apart=True)

    def stated_slope(self, squared_length: float) -> float:
        found = guarded(self._model, lambda: float(self._model.squared_slope(squared_length) or 0))
        return float(self.required(found))

    @np.errstate(all="ignore")
    def squared_slopes(self, squared_length: float) -> tuple[float, float]:
        """Of a score's gradient: at first, and midway through training.

        A deep network's grows a hundredfold as it learns. It ends about as if the first parameters
        were scaled up until the scores vary as a trained model's do. No record is needed for that.
        """
        model, rng, first = self._model, np.random.default_rng(0), self.first
        x = rng.normal(0, (squared_length / model.columns) ** 0.5, (PROBES, 1, model.columns))
        x = x.astype(np.float32)
        signs = rng.choice([-1, 1], (PROBES, 1, model.outputs)).astype(np.float32)

        def slope(point: Floats) -> Any:
            points = np.broadcast_to(point, (PROBES, len(point)))
            gradients = self.gradient(points, x, lambda _, peer: signs[peer])
            return np.maximum(np.square(gradients).sum() / signs.size, 1.0)

        least = self.required(slope(first))
        usual = np.median(abs(first[first != 0])) if first.any() else 0.1
        point = np.where(first, first, rng.normal(0, usual, len(first))).astype(np.float32)
        for _ in range(GROWTHS):
            if self.scores(point, x[:, 0]).std(axis=0).mean() >= TRAINED_SPREAD[model.regression]:
                break
            point *= GROWTH
        else:
            wild = rng.normal(0, 3, (PROBES, len(first))).astype(np.float32)
            if (abs(self.scores(wild, x)) <= 1).all():
                problem = f"the scores of {model.name!r} never leave -1 to 1"
                raise LearnerError(problem, "take the softmax, sigmoid or tanh off its end")
        most = float(np.fmax(np.nan_to_num(slope(point), posinf=0), least))
        return float(least), float(least * most) ** 0.5

    @np.errstate(all="ignore")
    def signature(self) -> str:
        """Tells models apart whose code is alike, but whose first or frozen weights are not.

        It is so rough that machines which round differently agree on it.
        """
        rng, failure = np.random.default_rng(0), self._model.failure
        point, x = (
            rng.random(n, np.float32) - 0.5 for n in (len(self.first), (4, self._model.columns))
        )
        size = np.square(self.scores(self.first + point / 10, 4 * x), dtype=float).sum()
        self._model.failure = failure  # a model need not work at these parameters
        return f"{size:.2e}"

    def required(self, result: Floats | None) -> Floats:
        """For a call that cannot be skipped."""
        if result is None or not np.isfinite(result).all():
            model = self._model
            cause = model.failure or f"the learner {model.name!r} gave NaN or infinity"
            raise LearnerError(cause, f"here columns = {model.columns}, outputs = {model.outputs}")
        return result

    def _first(self) -> Floats:
        first, again = (self._model.initial(np.random.default_rng(0)) for _ in range(2))
        first = finite(first, (max(np.size(first), 1),), "initial")
        if not np.array_equal(first, again):
            raise BadResultError("it starts differently each time; draw only from the given `rng`")
        return first.astype(np.float32)

    def _penalty(self) -> Floats:
        penalty = np.asarray(self._model.penalty(), np.float32)
        return shaped(penalty, self.first.shape[: penalty.ndim], "penalty")

    def _as_scores(self, scores: Floats, x: Any) -> Floats:
        return shaped(scores, (*x.shape[:-1], self._model.outputs), "scores")

    def _each(
        self, work: Any, parameters: Floats, x: Any, shape: Any, apart: bool = False
    ) -> Floats:
        if self._model.batched and not apart:
            found = guarded(self._model, work, (), parameters, x)
            return np.full(shape, np.nan, np.float32) if found is None else found
        results = np.empty(shape, np.float32)
        for peer in np.ndindex(parameters.shape[:-1]):
            # Copies, so that the model may change them.
            rows = x.filled(peer) if isinstance(x, SparseRows) else x[peer].copy()
            found = guarded(self._model, work, peer, parameters[peer].copy(), rows)
            results[peer] = np.nan if found is None else found
        return results
