"""How good a set of answers is."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gossip_learning.protocol.per_peer import Floats

# No answer is charged for more certainty than this, so that one cannot make the loss infinite.
MIN_CHANCE = 1e-15


def log_loss(chances: Floats, labels: Floats) -> float:
    """In nats. `chances` has a row for each case, and a column for each class."""
    right = chances[np.arange(len(labels)), labels.astype(np.intp)]
    return float(-np.log(np.maximum(right, MIN_CHANCE)).mean())


def auc(scores: Floats, labels: Floats) -> float | None:
    """The chance that a case of class 1 outscores one of class 0, with a tie as a half."""
    positive, negative = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(positive) or not len(negative):
        return None
    below = negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right")
    return float(below.mean() / (2 * len(negative)))


def precision_and_recall(answers: ArrayLike, labels: Floats, wanted: int) -> dict[str, Any]:
    """Of one class. The first is None if it is never answered, the second if it never occurs."""
    answered, occurs = np.equal(answers, wanted), labels == wanted
    hits = int(np.sum(answered & occurs))
    totals = {"precision": int(answered.sum()), "recall": int(occurs.sum())}
    return {name: hits / total if total else None for name, total in totals.items()}
