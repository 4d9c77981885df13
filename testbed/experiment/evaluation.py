"""Measures a set of peers' models: the paper's error, voted error and similarity, and more."""

import heapq
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.predictor import (
    Predictor,
    decide,
    mean_error,
    probabilities,
    vote,
)
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.data import measures
from gossip_learning.testbed.data.matrix import labels_of, rarer_class, rows_of
from gossip_learning.testbed.experiment.population import Sample, flipped

# Past this many test rows, sampled peers work in teams, each member answering a part of the rows.
MAX_ROWS_EACH = 4000
# The log loss and AUC need a learner that gives probabilities. The last three need two classes.
MEASURES = ("error", "voted_error", "log_loss", "auc", "precision", "recall")
ESTIMATES = ("estimated_peers", "estimated_records", "estimated_error")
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

    def judge(self, peers: Sequence[Sequence[Formula]], flip: bool = False) -> dict[str, Any]:
        """The means over peers, each given as its voters with the freshest first."""
        labels = flipped(self.compiled, self._labels) if flip else self._labels
        size = min(math.ceil(len(labels) / MAX_ROWS_EACH), len(peers))
        parts = _split(self.rows, size)
        starts = range(0, len(peers) - size + 1, size)
        teams, answers = zip(
            *(self._measures(peers[first : first + size], parts, labels) for first in starts),
            strict=True,
        )
        means = {name: statistics.fmean(team[name] for team in teams) for name in teams[0]}
        if self.rare_class is not None:
            rare = flipped(self.compiled, self.rare_class) if flip else self.rare_class
            means |= measures.precision_and_recall(
                np.concatenate(answers), np.tile(labels, len(teams)), rare
            )
        alike = similarity([voters[0] for voters in peers])
        return dict.fromkeys(MEASURES) | means | {"similarity": alike}

    def error_of(self, model: Formula) -> float:
        answers = decide(model.scores(self.rows), self._regression).labels
        return mean_error(answers, self._labels, self._regression)

    def judge_own(self, models: Mapping[int, Formula], flip: bool) -> dict[str, float]:
        """Each of these peers answers its own test rows."""
        peers = []
        for peer, model in models.items():
            rows, labels = self._own[peer]
            answers = decide(model.scores(rows), self._regression).labels
            peers.append((answers, flipped(self.compiled, labels) if flip else labels))

        def error(some: Sequence[tuple[Any, Floats]]) -> float:
            answers, labels = map(np.concatenate, zip(*some, strict=True))
            return mean_error(answers, labels, self._regression)

        if not peers:
            return {}
        worst = heapq.nlargest(math.ceil(WORST_SHARE * len(peers)), peers, lambda one: error([one]))
        return {"own_error": error(peers), "worst_tenth_error": error(worst)}

    def point(
        self,
        sample: Sample,
        flip: bool,
        has_formulas: bool = False,
        personalised: Callable[[int, Formula], Formula] | None = None,
    ) -> dict[str, Any]:
        """One entry of an experiment's curve. A baseline's caches hold formulas, not slices.

        `personalised` gives a peer's personal model, from its number and its own model.
        """

        def voters(cache: list[Any]) -> list[Formula]:
            return cache if has_formulas else Predictor(self.compiled.layout, cache).voters

        models = {peer: voters(cache)[0] for peer, cache in sample.own.items()}
        own: dict[str, float | None] = {**self.judge_own(models, flip)}
        if own:
            personal = personalised and {peer: personalised(peer, models[peer]) for peer in models}
            own["personal_error"] = self.judge_own(personal or {}, flip).get("own_error")
        return {
            "cycle": sample.cycle,
            **self.judge([*map(voters, sample.caches)], flip),
            **own,
            "datagrams_per_peer": sample.totals["sent"] / sample.totals["peers"],
            "bytes_per_peer": sample.totals["sent_bytes"] / sample.totals["peers"],
            "online": sample.totals["online"],
            **median_estimates(sample.estimates),
        }

    def _measures(
        self, team: Sequence[Sequence[Formula]], parts: Sequence[Rows], labels: Floats
    ) -> tuple[dict[str, float], Any]:
        """With the freshest models' answers."""
        regression, freshest, voted = self._regression, [], []
        for voters, rows in zip(team, parts, strict=True):
            each = [model.scores(rows) for model in voters]
            freshest.append(each[0])
            voted.append(vote(each, regression).labels)
        scores = np.concatenate(freshest)
        answers = decide(scores, regression).labels
        found = {
            "error": mean_error(answers, labels, regression),
            "voted_error": mean_error(np.concatenate(voted), labels, regression),
        }
        if self.compiled.layout.learner.probabilistic and not regression:
            found["log_loss"] = measures.log_loss(probabilities(scores), labels)
            if scores.shape[1] == 1 and (auc := measures.auc(scores[:, 0], labels)) is not None:
                found["auc"] = auc
        return found, answers


def metric_of(compiled: CompiledTask) -> str:
    return "0-1 error" if compiled.classes else "rmse"


def median_estimates(peers: Sequence[Sequence[float | None]]) -> dict[str, float | None]:
    """Of the `ESTIMATES` of some peers. Where most have none, the few others may be mere chance."""
    medians: dict[str, float | None] = dict.fromkeys(ESTIMATES)
    for name, values in zip(ESTIMATES, np.array(peers, float).T, strict=False):
        if 2 * len(known := values[~np.isnan(values)]) > len(values):
            median = float(np.median(known))
            medians[name] = median if name == "estimated_error" else round(median)
    return medians


def _split(rows: Rows, count: int) -> list[Rows]:
    parts = []
    for start, end in pairwise(len(rows.dense) * n // count for n in range(count + 1)):
        inside = (start <= rows.owners) & (rows.owners < end)
        sparse = rows.owners[inside] - start, rows.columns[inside], rows.values[inside]
        parts.append(Rows(rows.dense[start:end], *sparse, rows.complete))
    return parts


def similarity(models: Sequence[Formula]) -> float:
    """The mean cosine between the weights of all pairs of models. A zero model resembles none."""
    if len(models) < 2:
        return 1.0
    vectors = np.array([model.weights.ravel() for model in models], np.float64)
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    total = units.sum(axis=0)
    return float((total @ total - np.vdot(units, units)) / (len(units) * (len(units) - 1)))
