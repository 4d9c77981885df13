"""The paper's measures of a set of peers' models: error, voted error and similarity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.linear import Linear
from gossip_learning.protocol.learning.predictor import Answers, Predictor, decide, vote
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.data.matrix import labels_of, rows_of
from gossip_learning.testbed.experiment.population import Sample, flipped


class Evaluator:
    def __init__(self, compiled: CompiledTask, test: Sequence[Record]) -> None:
        self.compiled = compiled
        self.rows = rows_of(compiled, test)
        self._labels = labels_of(compiled, test)
        self._regression = not compiled.classes

    @property
    def metric(self) -> str:
        return "rmse" if self._regression else "0-1 error"

    def error(self, model: Linear, flip: bool = False) -> float:
        return self._loss(decide(model.scores(self.rows), self._regression), flip)

    def voted_error(self, voters: Sequence[Linear], flip: bool = False) -> float:
        scores = [model.scores(self.rows) for model in voters]
        return self._loss(vote(scores, self._regression), flip)

    def point(self, sample: Sample, flip: bool) -> dict[str, Any]:
        """One entry of an experiment's curve."""
        models, voted = [], []
        for cache in sample.caches:
            predictor = Predictor(self.compiled.layout, cache)
            models.append(predictor.freshest)
            voted.append(self.voted_error(predictor.voters, flip))
        return {
            "cycle": sample.cycle,
            "error": float(np.mean([self.error(model, flip) for model in models])),
            "voted_error": float(np.mean(voted)),
            "similarity": similarity(models),
            "datagrams_per_peer": sample.totals["sent"] / sample.totals["peers"],
            "bytes_per_peer": sample.totals["sent_bytes"] / sample.totals["peers"],
            "online": sample.totals["online"],
        }

    def _loss(self, answers: Answers, flip: bool) -> float:
        labels = flipped(self.compiled, self._labels) if flip else self._labels
        if self._regression:
            return float(np.sqrt(np.mean((answers.labels - labels) ** 2)))
        return float(np.mean(answers.labels != labels))


def similarity(models: Sequence[Linear]) -> float:
    """The mean cosine between the weights of all pairs of models. A zero model resembles none."""
    if len(models) < 2:
        return 1.0
    vectors = np.array([model.weights.ravel() for model in models], np.float64)
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    total = units.sum(axis=0)
    return float((total @ total - np.vdot(units, units)) / (len(units) * (len(units) - 1)))
