"""Measures a set of peers' models: the paper's error, voted error and similarity, and more."""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.predictor import (
    Predictor,
    decide,
    mean_error,
    probabilities,
    vote,
)
from gossip_learning.protocol.model.formula import Formula, Opaque
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.data.central_model import auc, log_loss, precision_and_recall
from gossip_learning.testbed.data.matrix import labels_of, rarer_class, rows_of
from gossip_learning.testbed.experiment.documents import Point
from gossip_learning.testbed.experiment.population import Sample, flipped

# Past this many test rows, sampled peers work in teams, each member answering a part of the rows.
MAX_ROWS_EACH = 4000
WORST_SHARE = 0.1


class Evaluator:
    def __init__(
        self,
        compiled: CompiledTask,
        test: Sequence[Record],
        rare_class: int | None = None,
        own_rows: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        """`own_rows` has each peer's places in `test`. By default, `test` says what is rare."""
        self.compiled = compiled
        self.rows = rows_of(compiled, test)
        self.rare_class = rarer_class(compiled, test) if rare_class is None else rare_class
        self._labels = labels_of(compiled, test)
        self._regression = not compiled.classes
        self._own = {
            peer: (rows_of(compiled, [test[row] for row in rows]), self._labels[list(rows)])
            for peer, rows in (own_rows or {}).items()
        }

    def point(self, sample: Sample, flip: bool, own: Point | None = None) -> Point:
        """One entry of an experiment's curve."""
        totals = sample.totals
        return {
            "cycle": sample.cycle,
            **self.judge([*map(self.voters, sample.caches)], flip),
            **(own or Point()),
            "datagrams_per_peer": totals["sent"] / totals["peers"],
            "bytes_per_peer": totals["sent_bytes"] / totals["peers"],
            "online": totals["online"],
            **median_estimates(sample.estimates),
        }

    def voters(self, cache: list[Any]) -> list[Formula]:
        """A gossip peer's cache holds slices, and a baseline's holds formulas already."""
        is_ready = isinstance(cache[0], Formula)
        return cache if is_ready else Predictor(self.compiled.layout, cache).voters

    def judge(self, peers: Sequence[Sequence[Formula]], flip: bool = False) -> Point:
        """The means over peers, each given as its voters with the freshest first."""
        labels, regression = self._flipped(self._labels, flip), self._regression
        answers, voted, losses, aucs = [], [], [], []
        for scores, votes in self._teams(peers):
            answers.append(decide(scores, regression).labels)
            voted.append(mean_error(votes, labels, regression))
            if self.compiled.layout.learner.probabilistic and not regression:
                losses.append(log_loss(probabilities(scores), labels))
                if scores.shape[1] == 1 and (area := auc(scores[:, 0], labels)) is not None:
                    aucs.append(area)
        of_rare = {}
        if self.rare_class is not None:
            pooled = np.concatenate(answers), np.tile(labels, len(answers))
            of_rare = precision_and_recall(*pooled, self._flipped(self.rare_class, flip))
        return {
            "error": fmean(mean_error(each, labels, regression) for each in answers),
            "voted_error": fmean(voted),
            "log_loss": fmean(losses) if losses else None,
            "auc": fmean(aucs) if aucs else None,
            "precision": of_rare.get("precision"),
            "recall": of_rare.get("recall"),
            "similarity": similarity([voters[0] for voters in peers]),
        }

    def error_of(self, model: Formula) -> float:
        return self._error([(model.scores(self.rows), self._labels)])

    def judge_own(self, models: Mapping[int, Formula], flip: bool) -> Point:
        """Each of these peers answers its own test rows."""
        peers = []
        for peer, model in models.items():
            rows, labels = self._own[peer]
            peers.append((model.scores(rows), self._flipped(labels, flip)))
        count = math.ceil(WORST_SHARE * len(peers))
        worst = heapq.nlargest(count, peers, lambda one: self._error([one]))
        return {"own_error": self._error(peers), "worst_tenth_error": self._error(worst)}

    def _error(self, scored: Sequence[tuple[Floats, Floats]]) -> float:
        scores, labels = map(np.concatenate, zip(*scored, strict=True))
        return mean_error(decide(scores, self._regression).labels, labels, self._regression)

    def _flipped(self, labels: Any, flip: bool) -> Any:
        return flipped(self.compiled, labels) if flip else labels

    def _teams(self, peers: Sequence[Sequence[Formula]]) -> Iterator[tuple[Floats, Floats]]:
        """For each team and all test rows: the freshest models' scores, and the voted answers."""
        size = min(math.ceil(len(self._labels) / MAX_ROWS_EACH), len(peers))
        edges = pairwise(len(self._labels) * n // size for n in range(size + 1))
        parts = [self.rows.part(start, end) for start, end in edges]
        for first in range(0, len(peers) - size + 1, size):
            freshest, voted = [], []
            for voters, rows in zip(peers[first : first + size], parts, strict=True):
                each = [model.scores(rows) for model in voters]
                freshest.append(each[0])
                voted.append(vote(each, self._regression).labels)
            yield np.concatenate(freshest), np.concatenate(voted)


def metric_of(compiled: CompiledTask) -> str:
    return "0-1 error" if compiled.classes else "rmse"


def median_estimates(rows: Sequence[Sequence[float | None]]) -> Point:
    """Each row has a peer's estimates of the swarm's peers, records and error."""
    # Where most peers have no estimate, the few others' may be mere chance.
    known = [column[~np.isnan(column)] for column in np.array(rows, float).T]
    medians = [float(np.median(some)) if 2 * len(some) > len(rows) else None for some in known]
    peers, records, error, *_ = (*medians, None, None, None)
    return {
        "estimated_peers": None if peers is None else round(peers),
        "estimated_records": None if records is None else round(records),
        "estimated_error": error,
    }


def similarity(models: Sequence[Formula]) -> float:
    """The mean cosine between the weights of all pairs of models. A zero model resembles none."""
    if len(models) < 2:
        return 1.0
    weights = (each.parameters if isinstance(each, Opaque) else each.weights for each in models)
    vectors = np.array([*map(np.ravel, weights)], np.float64)
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    total = units.sum(axis=0)
    return float((total @ total - np.vdot(units, units)) / (len(units) * (len(units) - 1)))
