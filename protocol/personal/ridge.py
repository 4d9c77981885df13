"""Linear or logistic regression with a ridge penalty, on top of fixed scores.

It also estimates the score that each record would get from a fit without that record, by taking one
Newton step back (Rad and Maleki, 2020, "approximate leave-one-out"). For a number that is exact.
"""

from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learning.predictor import probabilities
from gossip_learning.protocol.per_peer import Floats

# A fit ends when a step promises less than so many nats, or after so many steps.
TOLERANCE, MAX_STEPS = 0.01, 30


class Labels(NamedTuple):
    """Positions of classes in the task, or numbers. Scores are by (record, output)."""

    values: Floats
    regression: bool

    def loss(self, scores: Floats) -> float:
        """The log loss, or half the squared error, summed over the records."""
        if self.regression:
            return float(np.square(self.values - scores[:, 0]).sum() / 2)
        if scores.shape[1] == 1:
            return float(np.logaddexp(0, scores[:, 0] * (1 - 2 * self.values)).sum())
        gaps = scores - scores.max(axis=1, keepdims=True)
        right = gaps[np.arange(len(gaps)), self.values.astype(np.intp)]
        return float(np.log(np.exp(gaps).sum(axis=1)).sum() - right.sum())

    def slopes(self, scores: Floats) -> tuple[Floats, Floats]:
        """For each score, how steeply the loss falls, and its curvature."""
        if self.regression:
            return self.values[:, None] - scores, np.ones_like(scores)
        outputs = scores.shape[1]
        chances = probabilities(scores)[:, -outputs:]
        is_right = self.values[:, None] == (np.arange(outputs) if outputs > 1 else 1)
        return is_right - chances, chances * (1 - chances)


def fit(
    features: Floats, fixed: Floats, labels: Labels, penalties: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The coefficients, by (feature, output), and each record's scores if it were left out.

    Each class takes its own Newton step, since a joint one would cost the classes' square as much.
    """

    def objective(tried: Floats) -> float:
        return labels.loss(fixed + features @ tried) + float(penalties @ (tried**2).sum(1)) / 2

    coefficients, reached = start, objective(start)
    for _ in range(MAX_STEPS):
        pulls, curvatures = labels.slopes(fixed + features @ coefficients)
        hessians = np.array([(features.T * each) @ features for each in curvatures.T])
        inverses = np.linalg.inv(hessians + np.diag(penalties))
        downhill = features.T @ pulls - penalties[:, None] * coefficients
        step = (inverses @ downhill.T[..., None])[..., 0].T
        if labels.regression:
            coefficients = coefficients + step
            break
        while np.vdot(downhill, step) > TOLERANCE and objective(coefficients + step) > reached:
            step /= 2
        if not np.vdot(downhill, step) > TOLERANCE:
            break
        coefficients = coefficients + step
        reached = objective(coefficients)
    scores = fixed + features @ coefficients
    reach = np.array([np.vecdot(features @ inverse, features) for inverse in inverses]).T
    kept = np.maximum(1 - curvatures * reach, np.finfo(float).eps)
    return coefficients, scores - labels.slopes(scores)[0] * reach / kept
