"""What federated averaging needs of a user's `Model`, as `fedavg.Problem` is of a linear one."""

from typing import cast

import numpy as np

from gossip_learning.protocol.errors import LearnerError
from gossip_learning.protocol.learning.predictor import probabilities
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.optimiser.descent import mean_gradient
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.per_peer import Flags, Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.central_model import log_loss
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.matrix import labels_of, rows_of
from gossip_learning.testbed.experiment.settings import Experiment

WEIGHTS_AT_ONCE = 1 << 22


class OwnProblem:
    def __init__(self, compiled: CompiledTask, dataset: Dataset, experiment: Experiment) -> None:
        layout = cast(FlatLayout, compiled.layout)
        shares = [[*map(compiled.encoder.example, share)] for share in dataset.shares]
        self._layout, self._records = layout, Records(layout, experiment.rng("batches"), shares)
        self._rows = rows_of(compiled, dataset.train)
        self._labels = labels_of(compiled, dataset.train)
        self.compiled, self.sizes, self.formula = compiled, self._records.held, layout.formula
        self.first, self.curvature = layout.first, layout.squared_slope / 4

    def loss(self, weights: Floats) -> float:
        try:
            scores = self.formula(weights).scores(self._rows)
        except LearnerError:  # it has diverged
            return np.inf
        if self.compiled.classes:
            return log_loss(probabilities(scores), self._labels)
        return float(np.mean((scores[:, 0] - self._labels) ** 2))

    def own_model(self, peer: int) -> Formula:
        return self.formula(self.first)

    def change(self, weights: Floats, answered: Flags, step: float, local_steps: int) -> Floats:
        layout, records, peers = self._layout, self._records, np.flatnonzero(answered * self.sizes)
        change, shares = 0 * weights, (self.sizes / self.sizes[peers].sum()).astype(np.float32)
        for some in np.array_split(peers, 1 + len(peers) * len(weights) // WEIGHTS_AT_ONCE):
            for (rows,) in records.by_group(some):
                points = np.tile(weights, (len(rows), 1))
                for _ in range(local_steps):
                    records.redraw(rows)
                    points -= step * mean_gradient(layout, points, records.blocks(rows))[0]
                change += shares[rows] @ (points - weights)
        pull = layout.penalty * (step * local_steps / int(self.sizes.sum()))
        change += (self.first - weights) * (pull / (1 + pull))
        return change
