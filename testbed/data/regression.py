"""Logistic and ridge regression on blocks of rows, so that no step holds more than one expanded."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, sparse

from gossip_learning.protocol.per_peer import Floats

# Rows whose first column is all ones, and their labels.
Block = tuple[Any, Floats]

FOLDS = 5
# The penalties that are tried are these powers of `FACTOR`.
FACTOR, POWERS = 4.0, range(-6, 11)
# Up to so many columns are decorrelated for the solver, and any further ones only scaled.
MAX_WHITENED = 400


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
    first, rows = blocks[0][0].astype(float), sum(len(y) for _, y in blocks)
    penalties = np.full((first.shape[1], 1), penalty)
    penalties[0] = 1e-6  # the bias is all but free
    # The solver works in units in which the first block's curvature is the same in all directions.
    gain, head = rows / first.shape[0] / max(2 * classes, 1), first[:, :MAX_WHITENED]
    gram = sparse.csr_array(head.T @ head).toarray() * gain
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
    """By cross-validation. From a penalty of 1 it goes up or down for as long as that pays.

    It comes with weights that are nearly right.
    """
    folds = np.arange(len(y)) % FOLDS
    starts: list[Floats | float] = [0.0] * FOLDS

    @cache
    def loss(power: int) -> float:
        total = 0.0
        for fold in range(FOLDS):
            out = folds == fold
            starts[fold] = fit([(x[~out], y[~out])], classes, FACTOR**power, starts[fold])
            total += loss_and_slopes(x[out] @ starts[fold], y[out], classes)[0]
        return total

    power = 0
    for step in (1, -1) if len(y) >= 2 * FOLDS else ():
        while power + step in POWERS and 0.999 * loss(power) > loss(power + step):
            power += step
    return FACTOR**power, starts[0]
