"""What faulty members send. They receive and learn as honest ones do."""

from typing import Any

import numpy as np

from gossip_learning.protocol.estimates.census import LARGEST
from gossip_learning.protocol.learners.auto.model import AutoSlice
from gossip_learning.protocol.learners.auto.scaling import Scaling
from gossip_learning.protocol.learners.auto.weighting import GREATEST
from gossip_learning.protocol.model.slice import MAX_AGE, Slice
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.testbed.batch.trainers import Trainers
from gossip_learning.testbed.experiment.settings import Kind

WITH_WRONG_LABELS = ("labels", "boasting")
NOISE = 100.0
FACTORS = {"negated": -1.0, "boosted": -10.0}
SCALING_FACTOR = 1e6
FLOOD_RATE = 100
COLLUDING_SHIFT = 1.5
# Values stay within what a datagram may hold, or they would be dropped before the learner saw them.
LARGEST_WEIGHT, LARGEST_SCALING = 1e12, 1e30


class Misbehaviour:
    """From the moment at which the `faulty` peers of a process fail."""

    def __init__(
        self, kind: Kind, faulty: Flags, trainers: Trainers, generator: np.random.Generator
    ) -> None:
        self.kind = kind
        self._faulty, self._trainers, self._generator = faulty, trainers, generator
        peers = np.flatnonzero(faulty)
        trainers.go_first(peers)
        self._places = faulty.cumsum() - 1
        self._frozen: list[Slice] = [
            models.outgoing() for models in trainers[peers].models if kind == "frozen"
        ]
        self._plots: dict[int, Floats] = {}

    def begin_cycle(self) -> None:
        self._plots.clear()

    def models(self, index: int, peers: Indices) -> Slice:
        """One slice as each of `peers`, honest or not, sends it."""
        models: Slice = self._trainers[peers].models[index].outgoing()
        if len(rows := np.flatnonzero(self._faulty[peers])):
            models[rows] = self._spoiled(index, peers[rows], models[rows])
        return models

    def reports(self, peers: Indices) -> list[Any]:
        """For each estimate, what each of `peers` sends."""
        count, error = (estimate.report() for estimate in self._trainers[peers].estimates)
        if self.kind == "boasting":
            rows = self._faulty[peers]
            count.peers[rows], count.records[rows] = LARGEST // 2, LARGEST
        return [count, error]

    def _spoiled(self, index: int, peers: Indices, models: Slice) -> Slice:
        match self.kind:
            case "noise":
                models.weights[:] = self._generator.normal(0, NOISE, models.weights.shape)
            case "negated" | "boosted":
                spoiled = models.weights * FACTORS[self.kind]
                models.weights = spoiled.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            case "scaling" if isinstance(models, AutoSlice) and (known := models.scaling):
                scale = np.where(known.scale > 0, known.scale * SCALING_FACTOR, known.scale)
                center = (known.center * SCALING_FACTOR).clip(-LARGEST_SCALING, LARGEST_SCALING)
                models.scaling = Scaling(center, np.minimum(scale, LARGEST_SCALING))
            case "frozen":
                return self._frozen[index][self._places[peers]]
            case "colluding":
                models.weights[:] = self._plot(index)
            case "boasting":
                models.age[:] = MAX_AGE
                if isinstance(models, AutoSlice):
                    models.weighting[:] = GREATEST
        return models

    def _plot(self, index: int) -> Floats:
        """Each weight's mean, moved towards its opposite by a multiple of its deviation."""
        if index not in self._plots:
            honest = ~self._faulty if not self._faulty.all() else self._faulty
            weights = self._trainers[np.flatnonzero(honest)].models[index].freshest.weights
            mean = weights.mean(axis=0)
            self._plots[index] = mean - COLLUDING_SHIFT * np.sign(mean) * weights.std(axis=0)
        return self._plots[index]
