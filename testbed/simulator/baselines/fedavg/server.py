"""What a server and its peers compute: logistic or least-squares regression, as the central model.

In a round each peer takes some gradient steps on all its records. The server averages the changes
that reach it, weighted by records, and applies the mean with Nesterov's momentum.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula, softmax
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.task.spellings import MAX_VALUE
from gossip_learning.testbed.data.central_model import SPARSE_GAIN, as_central, central_matrices
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.matrix import labels_of, new_scaler

# A step of 1 is the inverse of the loss's greatest curvature. That of the logistic loss falls as
# the model improves, so it bears longer steps. These are reached by doubling in each round.
STEPS_FOR_NUMBERS = (1 / 64, 1 / 16, 1 / 4, 1)
STEPS_FOR_CLASSES = (1 / 4, 1, 4, 16)
MOMENTA = (0.6, 0.9)
LOCAL_STEPS = (1, 5)
POWER_ITERATIONS = 20


class Choice(NamedTuple):
    step: float
    momentum: float
    local_steps: int


class Problem:
    """All peers' records as one matrix, with a last column of ones for the bias."""

    def __init__(self, dataset: Dataset) -> None:
        self.compiled = compiled = as_central(dataset.task)
        records = [record for share in dataset.shares for record in share]
        self.sizes = np.array([len(share) for share in dataset.shares])
        self.holders = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self._scaler = new_scaler()
        [x] = central_matrices(compiled, records, scaler=self._scaler)
        ones, labels = np.ones((len(records), 1)), labels_of(compiled, records)
        self.x = sparse.hstack([x, ones], "csr") if sparse.issparse(x) else np.hstack([x, ones])
        self.classes = len(compiled.classes)
        # A number to predict is centered, like the columns.
        self._offset = 0.0 if self.classes else labels.mean()
        self.targets: Floats = (labels - self._offset)[:, None]
        if self.classes > 2:
            self.targets = (self.targets == np.arange(self.classes)).astype(float)
        self.shape = self.x.shape[1], self.targets.shape[1]
        self._own_models: dict[int, Formula] = {}

    def grid(self) -> list[Choice]:
        steps = STEPS_FOR_CLASSES if self.classes else STEPS_FOR_NUMBERS
        local_steps = LOCAL_STEPS if self.sizes.max() > 1 else (1,)
        return [*itertools.starmap(Choice, itertools.product(steps, MOMENTA, local_steps))]

    @cached_property
    def curvature(self) -> float:
        vector, length = np.random.default_rng(0).normal(size=self.shape[0]), 1.0
        for _ in range(POWER_ITERATIONS):
            vector = self.x.T @ (self.x @ (vector / length)) / len(self.holders)
            length = float(np.linalg.norm(vector))
        return length * (1 / 2 if self.classes > 2 else 1 / 4 if self.classes else 1)

    @cached_property
    def by_peer(self) -> tuple[Any, Indices]:
        """The matrix with a copy of each column for every peer that uses it, and those peers."""
        entries = sparse.coo_array(self.x)
        pairs = self.holders[entries.row] * self.shape[0] + entries.col
        used, columns = np.unique(pairs, return_inverse=True)
        return sparse.csr_array((entries.data, (entries.row, columns))), used // self.shape[0]

    def slopes(self, scores: Floats, rows: slice = slice(None)) -> Floats:
        """The loss's derivative by each record's scores."""
        link = softmax if self.classes > 2 else special.expit if self.classes else np.asarray
        slopes: Floats = link(scores) - self.targets[rows]
        return slopes

    def loss(self, weights: Floats) -> float:
        """The central model's objective, for one record."""
        scores = self.x @ weights
        if self.classes > 2:
            total = special.logsumexp(scores, axis=1).sum() - np.vdot(scores, self.targets)
        elif self.classes:
            total = np.logaddexp(0, scores).sum() - np.vdot(scores, self.targets)
        else:
            total = np.square(scores - self.targets).sum() / 2
        return float(total + np.square(weights[:-1]).sum() / 2) / len(scores)

    def own_model(self, peer: int) -> Formula:
        """One step on its own records, which is also what a gossip peer starts with."""
        if peer not in self._own_models:
            rows = slice(*self.holders.searchsorted([peer, peer + 1]))
            slopes = self.slopes(np.zeros_like(self.targets[rows]), rows) / self.sizes[peer]
            self._own_models[peer] = self.formula(-(self.x[rows].T @ slopes) / self.curvature)
        return self._own_models[peer]

    def formula(self, weights: Floats) -> Formula:
        center = np.nan_to_num(getattr(self._scaler, "mean_", NO_COLUMNS))
        scale = np.nan_to_num(getattr(self._scaler, "scale_", NO_COLUMNS))
        gains = np.where(np.arange(len(weights) - 1) < len(center), 1, SPARSE_GAIN)
        return Formula(weights[:-1].T * gains, weights[-1] + self._offset, center, scale, MAX_VALUE)


class Server:
    def __init__(self, problem: Problem, choice: Choice) -> None:
        self.weights: Floats = np.zeros(problem.shape)
        self._problem, self._choice = problem, choice
        self._velocity = np.zeros(problem.shape)
        self._step = 1.0

    def aggregate(self, answered: Flags) -> None:
        """End a round, in which these peers' changes arrived."""
        problem, choice = self._problem, self._choice
        counts = answered[problem.holders][:, None]
        if not counts.any():
            return
        self._step = min(2 * self._step, choice.step)
        step = self._step / problem.curvature
        scores = problem.x @ self.weights
        # A peer's change is a sum of its records, so their factors are all that needs keeping.
        factors = -step * problem.slopes(scores)
        for _ in range(choice.local_steps - 1):
            own, sizes = problem.by_peer[0], problem.sizes[problem.holders][:, None]
            factors -= step * problem.slopes(scores + own @ (own.T @ (factors / sizes)))
        change = problem.x.T @ (factors * counts) / counts.sum()
        # The central model's penalty, in a form that no step can overshoot.
        penalty = step * choice.local_steps / len(counts)
        change[:-1] -= self.weights[:-1] * penalty / (1 + penalty)
        self._velocity = choice.momentum * self._velocity + change
        self.weights = self.weights + choice.momentum * self._velocity + change
