"""Local prediction: the paper's Algorithm 4, for any number of classes and for numbers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.model.formula import Formula, softmax
from gossip_learning.protocol.model.slice import Rows, Slice
from gossip_learning.protocol.per_peer import Floats, Indices

# Voters with more weights than this, all together, are unpacked in turns and not kept.
WEIGHTS_AT_ONCE = 1 << 21
# The default threshold, which changes no answer and so suits every task.
EVEN = 0.5


def require_threshold(threshold: float, layout: Layout) -> None:
    """It is the probability from which the second of two classes is answered."""
    if threshold == EVEN:
        return
    is_number = isinstance(threshold, int | float) and not isinstance(threshold, bool)
    if not (is_number and 0 <= threshold <= 1):
        raise InputError("threshold is a probability, from 0 to 1")
    if len(layout.classes) != 2:
        task = f"has {len(layout.classes)}" if layout.classes else "predicts a number"
        raise InputError(f"threshold chooses between two classes, and this task {task}")
    if not layout.learner.probabilistic:
        raise InputError(
            f"threshold needs probabilities, which the learner {layout.learner.name!r} does not "
            "give; compare the score with a limit of your own"
        )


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


def mean_error(answers: ArrayLike, labels: Floats, regression: bool) -> float:
    """The RMSE, or the share of wrong classes."""
    if regression:
        return float(np.sqrt(np.mean(np.subtract(answers, labels) ** 2)))
    return float(np.mean(labels != answers))


def losses(scores: Floats, targets: Floats, regression: bool) -> Any:
    """For each of a block's records, the squared error, or whether its class is wrong."""
    if regression:
        return np.square(scores - targets)[..., 0]
    if scores.shape[-1] == 1:
        return ((scores >= 0) != (targets > 0))[..., 0]
    return np.take_along_axis(targets, scores.argmax(-1, keepdims=True), -1)[..., 0] < 0


def vote(scores: Sequence[Floats], regression: bool) -> Answers:
    """The majority's class, scored by its share of the votes (less a half, for two classes)."""
    return _count(sum(_ballots(each, regression) for each in scores), len(scores), regression)


def _ballots(scores: Floats, regression: bool) -> Any:
    if regression:
        return scores
    outputs = scores.shape[1]
    chosen = scores >= 0 if outputs == 1 else scores.argmax(axis=1)[:, None] == np.arange(outputs)
    return chosen.astype(np.int16)


def _count(ballots: Any, voters: int, regression: bool) -> Answers:
    shares = ballots / voters
    return decide(shares - 0.5 if shares.shape[1] == 1 and not regression else shares, regression)


@dataclass(frozen=True)
class Predictions:
    """The predictions for some rows, as arrays."""

    answers: Answers
    chances: Floats | None

    def __len__(self) -> int:
        return len(self.answers.labels)

    def spelled(self, layout: Layout, rows: slice) -> list[dict[str, Any]]:
        """These rows' predictions, with the classes named as in the task."""
        labels, scores = self.answers.labels[rows].tolist(), self.answers.scores[rows].tolist()
        predictions = [
            {"label": layout.classes[label] if layout.classes else label, "score": score}
            for label, score in zip(labels, scores, strict=True)
        ]
        if self.chances is not None:
            for prediction, row in zip(predictions, self.chances[rows].tolist(), strict=True):
                prediction["probabilities"] = dict(zip(layout.class_names, row, strict=True))
        return predictions


class Predictor:
    """Predicts from a model cache, which has the snapshots of each slice."""

    def __init__(
        self, layout: Layout, cache: Sequence[Slice], rows: Sequence[Indices] | None = None
    ) -> None:
        """`rows` lists each slice's snapshots to use, oldest first. By default it lists all."""
        self._layout = layout
        self._cache = cache
        self._regression = not layout.classes
        self._has_chances = layout.learner.probabilistic and not self._regression
        rows = rows or [np.arange(len(kept.age)) for kept in cache]
        # The blank model that every cache starts with has no opinion, and so gets no vote.
        self._rows = [
            r[kept.age[r] >= min(kept.age[r[-1]], 1)] for kept, r in zip(cache, rows, strict=True)
        ]
        self._ranks = range(max(map(len, self._rows)))
        self.age = max(int(kept.age[r[-1]]) for kept, r in zip(cache, self._rows, strict=True))

    @cached_property
    def freshest(self) -> Formula:
        return self._models(range(1))[0]

    @cached_property
    def voters(self) -> list[Formula]:
        """The freshest first."""
        return self._models(self._ranks)

    def voter_groups(self) -> Iterator[list[Formula]]:
        """The voters, as many at a time as fit `WEIGHTS_AT_ONCE`."""
        ranks, size = self._ranks, max(WEIGHTS_AT_ONCE // self._layout.weights, 1)
        if size >= len(ranks):
            yield self.voters
        else:
            yield [self.freshest]
            for start in ranks[1::size]:
                yield self._models(ranks[start : start + size])

    def predict(self, rows: Rows, voted: bool = False) -> list[dict[str, Any]]:
        """One answer for each row, in the task's own spellings."""
        if len(self._layout.classes) == 2 and not voted:
            return list(map(self._one_of_two, self.freshest.scores(rows).ravel().tolist()))
        return self.predict_batches(lambda: [rows], voted)[0].spelled(self._layout, slice(None))

    def predict_batches(
        self, batches: Callable[[], Iterable[Rows]], voted: bool
    ) -> list[Predictions]:
        """One for each batch. `batches` is called again for each group of voters."""
        if not voted:
            return [self._alone(self.freshest.scores(rows)) for rows in batches()]
        ballots: dict[int, Any] = defaultdict(int)
        chances: dict[int, Any] = defaultdict(int)
        for group in self.voter_groups():
            for batch, rows in enumerate(batches()):
                for scores in (voter.scores(rows) for voter in group):
                    ballots[batch] += _ballots(scores, self._regression)
                    if self._has_chances:
                        chances[batch] += probabilities(scores)
            del group
        predictions, voters = [], len(self._ranks)
        for batch, cast in ballots.items():
            mean = chances.pop(batch) / voters if self._has_chances else None
            predictions.append(Predictions(_count(cast, voters, self._regression), mean))
        return predictions

    def _alone(self, scores: Floats) -> Predictions:
        chances = probabilities(scores) if self._has_chances else None
        return Predictions(decide(scores, self._regression), chances)

    def _one_of_two(self, score: float) -> dict[str, Any]:
        """One prediction between two classes. It uses no arrays, which would be much slower."""
        prediction: dict[str, Any] = {"label": self._layout.classes[score >= 0], "score": score}
        if self._layout.learner.probabilistic:
            (first, second), lean = self._layout.class_names, math.tanh(score * 0.5) * 0.5
            prediction["probabilities"] = {first: 0.5 - lean, second: 0.5 + lean}
        return prediction

    def _models(self, ranks: range) -> list[Formula]:
        """Rank 0 has each slice's freshest snapshot, and so on back to the slice's oldest."""
        back = np.array(ranks) + 1
        chosen = (rows[np.maximum(len(rows) - back, 0)] for rows in self._rows)
        return self._layout.formulas(map(Slice.__getitem__, self._cache, chosen))


class FormulaPredictor(Predictor):
    """Predicts from voters that are formulas already, the freshest first."""

    def __init__(self, layout: Layout, voters: Sequence[Formula], age: int) -> None:
        super().__init__(layout, [Slice(np.full(len(voters), age), np.empty(0))])
        self._formulas = voters

    def _models(self, ranks: range) -> list[Formula]:
        return [self._formulas[rank] for rank in ranks]


def probabilities(scores: Floats) -> Floats:
    if scores.shape[1] > 1:
        return softmax(scores)
    chances: Floats = np.tanh(scores * 0.5) * (-0.5, 0.5) + 0.5
    return chances
