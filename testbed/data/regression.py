"""Logistic and ridge regression on blocks of rows, so that no step holds more than one expanded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, sparse

from gossip_learning.protocol.per_peer import Floats

# Rows whose first column is all ones, and their labels.
Block = tuple[Any, Floats]

FOLDS = 5
# With more values times classes than this, fewer of the folds are tried.
MAX_WORK = 4_000_000
# The penalties that are tried are these powers of `FACTOR`.
FACTOR, STRONGER, WEAKER = 4.0, range(11), range(-1, -7, -1)
# An error that is higher by this share is as good.
AS_GOOD = 0.005
# Up to so many columns are decorrelated for the solver, and any further ones only scaled.
MAX_WHITENED = 128


def targets_of(labels: Floats, classes: int) -> Floats:
    return (labels == np.arange(classes)[:, None]).T if classes > 2 else labels[:, None]


def loss_and_slopes(scores: Floats, labels: Floats, classes: int) -> tuple[float, Floats]:
    """The sum of the rows' losses, and its derivative by each score."""
    # By column, numpy sums a few classes many times as fast.
    scores, targets = np.asfortranarray(scores), targets_of(labels, classes).astype(scores.dtype)
    if not classes:
        return float(np.square(scores - targets).sum(dtype=float)) / 2, scores - targets
    scores = scores - (top := scores.max(1, keepdims=True, initial=-np.inf if classes > 2 else 0))
    odds = np.exp(scores)
    total = odds.sum(axis=1, keepdims=True) + (0 if classes > 2 else np.exp(-top))
    right = scores * targets if classes > 2 else np.where(targets, scores, -top)
    return float(np.log(total).sum(dtype=float) - right.sum(dtype=float)), odds / total - targets


def fit(blocks: Sequence[Block], classes: int, penalty: float, start: Floats | float = 0) -> Floats:
    """The weights, by (column, output), that minimise the loss plus penalty * |weights|² / 2."""
    first, rows = blocks[0][0], sum(len(y) for _, y in blocks)
    penalties = np.full((first.shape[1], 1), penalty)
    penalties[0] = 1e-6  # the bias is all but free
    # The solver works in units in which the first block's curvature is the same in all directions.
    gain, head = rows / first.shape[0] / max(2 * classes, 1), first[:, :MAX_WHITENED]
    head = (head.toarray() if sparse.issparse(head) else head).astype(float)
    gram = head.T @ head * gain
    root = np.linalg.inv(np.linalg.cholesky(gram + np.eye(len(gram)) * (penalty + 1e-9 * rows))).T
    scales = (np.reshape((first * first).sum(axis=0), (-1, 1)) * gain + penalties) ** -0.5

    def turned(by: Floats, w: Floats) -> Floats:
        return np.vstack([by @ w[: len(by)], (scales * w)[len(by) :]])

    def objective(flat: Floats) -> tuple[float, Floats]:
        weights = start + turned(root, flat.reshape(len(scales), -1))
        gradient = penalties * weights
        total = float(np.vdot(gradient, weights)) / 2
        for x, y in blocks:
            loss, slopes = loss_and_slopes(x @ weights.astype(x.dtype), y, classes)
            total, gradient = total + loss, gradient + x.T @ slopes
        return total, turned(root.T, gradient).ravel()

    none = np.zeros(len(scales) * (classes if classes > 2 else 1))
    limits = {"maxiter": 1000, "ftol": 1e-6}
    found = optimize.minimize(objective, none, jac=True, method="L-BFGS-B", options=limits)
    return start + turned(root, found.x.reshape(len(scales), -1))


def best_penalty(x: Any, y: Floats, classes: int) -> tuple[float, Floats | float]:
    """By cross-validation: the nearest to 1 that is as good as any. With nearly right weights."""
    x = x.toarray() if sparse.issparse(x) and 10 * x.size > np.prod(x.shape) else x  # for speed
    folds, errors = np.arange(len(y)) % FOLDS, dict[int, float]()
    tried = range(min(FOLDS, 1 + MAX_WORK // (x.size * max(classes, 1))))
    weights: dict[tuple[int, int], Floats] = {}

    def error(power: int, fold: int) -> float:
        """The squared one, since one far-out row can swamp a log loss."""
        out, start = folds == fold, weights.get((power - np.sign(power), fold), 0)
        weights[power, fold] = fit([(x[~out], y[~out])], classes, FACTOR**power, start)
        slopes = loss_and_slopes(x[out] @ weights[power, fold], y[out], classes)[1]
        return float(np.square(slopes).sum())

    # Upwards there may be a long plateau. Downwards, fits are slow and must pay.
    for powers, leeway in ((STRONGER, AS_GOOD), (WEAKER, -AS_GOOD / 5)):
        for power in powers if len(y) >= 2 * FOLDS else ():
            best = min(errors.values(), default=np.inf)
            errors[power] = sum(error(power, fold) for fold in tried)
            if errors[power] > best * (1 + leeway):
                break
    good = [power for power in errors if errors[power] <= (1 + AS_GOOD) * min(errors.values())]
    power = min(good, key=abs, default=0)
    return FACTOR**power, weights.get((power, 0), 0)
