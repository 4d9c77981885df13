"""The paper's measures of a set of peers' models: error, voted error and similarity."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.linear import Linear
from gossip_learning.protocol.learning.model import Floats, Indices, Rows
from gossip_learning.protocol.learning.predictor import Predictor, decide, vote
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.data.matrix import labels_of, rows_of
from gossip_learning.testbed.experiment.population import Sample, flipped

# Past this many test rows, sampled peers work in teams, each member answering a part of the rows.
MAX_ROWS_EACH = 4000


class Evaluator:
    def __init__(self, compiled: CompiledTask, test: Sequence[Record]) -> None:
        self.compiled = compiled
        self.rows = rows_of(compiled, test)
        self._labels = labels_of(compiled, test)
        self._regression = not compiled.classes

    @property
    def metric(self) -> str:
        return "rmse" if self._regression else "0-1 error"

    def error(self, model: Linear) -> float:
        return self._loss(decide(model.scores(self.rows), self._regression).labels)

    def voted_error(self, voters: Sequence[Linear]) -> float:
        return self._loss(self._answers(voters, self.rows)[1])

    def point(self, sample: Sample, flip: bool) -> dict[str, Any]:
        """One entry of an experiment's curve."""
        peers = [Predictor(self.compiled.layout, cache).voters for cache in sample.caches]
        size = min(math.ceil(len(self._labels) / MAX_ROWS_EACH), len(peers))
        parts = _split(self.rows, size)
        losses = []
        for first in range(0, len(peers) - size + 1, size):
            team = peers[first : first + size]
            answers = np.hstack(list(map(self._answers, team, parts)))
            losses.append([self._loss(labels, flip) for labels in answers])
        error, voted_error = np.mean(losses, axis=0).tolist()
        return {
            "cycle": sample.cycle,
            "error": error,
            "voted_error": voted_error,
            "similarity": similarity([voters[0] for voters in peers]),
            "datagrams_per_peer": sample.totals["sent"] / sample.totals["peers"],
            "bytes_per_peer": sample.totals["sent_bytes"] / sample.totals["peers"],
            "online": sample.totals["online"],
        }

    def _answers(self, voters: Sequence[Linear], rows: Rows) -> Floats:
        """A row of the freshest model's labels, and a row of the majority's."""
        scores = [model.scores(rows) for model in voters]
        regression = self._regression
        return np.array([decide(scores[0], regression).labels, vote(scores, regression).labels])

    def _loss(self, answers: Floats | Indices, flip: bool = False) -> float:
        labels = flipped(self.compiled, self._labels) if flip else self._labels
        if self._regression:
            return float(np.sqrt(np.mean((answers - labels) ** 2)))
        return float(np.mean(answers != labels))


def _split(rows: Rows, count: int) -> list[Rows]:
    parts = []
    for start, end in pairwise(len(rows.dense) * n // count for n in range(count + 1)):
        inside = (start <= rows.owners) & (rows.owners < end)
        sparse = rows.owners[inside] - start, rows.columns[inside], rows.values[inside]
        parts.append(Rows(rows.dense[start:end], *sparse, rows.complete))
    return parts


def similarity(models: Sequence[Linear]) -> float:
    """The mean cosine between the weights of all pairs of models. A zero model resembles none."""
    if len(models) < 2:
        return 1.0
    vectors = np.array([model.weights.ravel() for model in models], np.float64)
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    total = units.sum(axis=0)
    return float((total @ total - np.vdot(units, units)) / (len(units) * (len(units) - 1)))
