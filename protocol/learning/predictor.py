"""Local prediction: the paper's Algorithm 4, for any number of classes and for numbers."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.learning.formula import Formula, softmax
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import Floats, Indices, Rows, Slice


class Answers(NamedTuple):
    # Positions of classes in the task, or the predicted numbers.
    labels: Floats | Indices
    scores: Floats


def decide(scores: Floats, regression: bool) -> Answers:
    if regression:
        return Answers(scores[:, 0], scores[:, 0])
    if scores.shape[1] == 1:
        return Answers((scores[:, 0] >= 0).astype(np.intp), scores[:, 0])
    return Answers(scores.argmax(axis=1), scores.max(axis=1))


def vote(scores: Sequence[Floats], regression: bool) -> Answers:
    """The majority's class, scored by its share of the votes (less a half, for two classes)."""
    if regression:
        return decide(np.mean(scores, axis=0), regression)
    stacked = np.stack(scores)
    if stacked.shape[2] == 1:
        return decide((stacked >= 0).mean(axis=0) - 0.5, regression)
    ballots = stacked.argmax(axis=2)[..., None] == np.arange(stacked.shape[2])
    return decide(ballots.mean(axis=0), regression)


class Predictor:
    """A model cache as it was at one moment: for each slice, its snapshots from the oldest on."""

    def __init__(self, layout: Layout, cache: Sequence[Slice]) -> None:
        self._layout = layout
        # The blank model that every cache starts with has no opinion, and so gets no vote.
        self._cache = [kept[np.flatnonzero(kept.age >= min(kept.age[-1], 1))] for kept in cache]
        self.age = max(int(snapshots.age[-1]) for snapshots in cache)

    @cached_property
    def freshest(self) -> Formula:
        return self._models(1)[0]

    @cached_property
    def voters(self) -> list[Formula]:
        """The freshest first."""
        return self._models(max(map(len, self._cache)))

    def predict(self, rows: Rows, voted: bool = False) -> list[dict[str, Any]]:
        """One answer for each row, in the task's own spellings."""
        classes = self._layout.classes
        if voted:
            scores = [model.scores(rows) for model in self.voters]
            return self._spelled(vote(scores, not classes), scores)
        only = self.freshest.scores(rows)
        if len(classes) == 2:
            return list(map(self._one_of_two, only.ravel().tolist()))
        return self._spelled(decide(only, not classes), [only])

    def _spelled(self, answers: Answers, scores: list[Floats]) -> list[dict[str, Any]]:
        classes, names = self._layout.classes, self._layout.class_names
        predictions = [
            {"label": classes[label] if classes else label, "score": score}
            for label, score in zip(answers.labels.tolist(), answers.scores.tolist(), strict=True)
        ]
        if classes and self._layout.learner.probabilistic:
            chances = sum(map(probabilities, scores[1:]), probabilities(scores[0])) / len(scores)
            for prediction, row in zip(predictions, chances.tolist(), strict=True):
                prediction["probabilities"] = dict(zip(names, row, strict=True))
        return predictions

    def _one_of_two(self, score: float) -> dict[str, Any]:
        """The commonest question, without the arrays that would cost more than its answer."""
        prediction: dict[str, Any] = {"label": self._layout.classes[score >= 0], "score": score}
        if self._layout.learner.probabilistic:
            (first, second), lean = self._layout.class_names, math.tanh(score * 0.5) * 0.5
            prediction["probabilities"] = {first: 0.5 - lean, second: 0.5 + lean}
        return prediction

    def _models(self, count: int) -> list[Formula]:
        """The n-th is made of each slice's n-th freshest snapshot, or else its oldest."""
        back = np.arange(1, count + 1)
        return self._layout.formulas(
            [kept[np.maximum(len(kept) - back, 0)] for kept in self._cache]
        )


def probabilities(scores: Floats) -> Floats:
    if scores.shape[1] > 1:
        return softmax(scores)
    chances: Floats = np.tanh(scores * 0.5) * (-0.5, 0.5) + 0.5
    return chances
