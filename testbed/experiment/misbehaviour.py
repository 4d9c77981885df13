"""What faulty members send. They receive and learn as honest ones do."""

import numpy as np

from gossip_learning.protocol.learning import standing
from gossip_learning.protocol.learning.census import HEAD_SIZE, LARGEST
from gossip_learning.protocol.learning.cohort import Cohort
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Flags,
    Floats,
    Indices,
    Integers,
    Scaling,
    Slice,
)
from gossip_learning.testbed.experiment.settings import Kind

WITH_WRONG_LABELS = ("labels", "boasting")
NOISE = 100.0
FACTORS = {"negated": -1.0, "boosted": -10.0}
SCALING_FACTOR = 1e6
FLOOD_RATE = 100
COLLUDING_SHIFT = 1.5
# The mass, maturity and stake that `boasting` claims: the most that a datagram can hold.
BOAST = (2.0**32, standing.HORIZON, 4.0)
# Values stay within what a datagram may hold, or they would be dropped before the gate saw them.
LARGEST_WEIGHT, LARGEST_SCALING = 1e12, 1e30


class Misbehaviour:
    """From the moment at which the `faulty` peers of a cohort fail."""

    def __init__(
        self, kind: Kind, faulty: Flags, cohort: Cohort, generator: np.random.Generator
    ) -> None:
        self.kind = kind
        self._faulty, self._cohort, self._generator = faulty, cohort, generator
        peers = np.flatnonzero(faulty)
        cohort.go_first(peers)
        self._places = faulty.cumsum() - 1
        self._frozen = [
            cohort.outgoing(n, peers) for n in range(len(cohort.freshest)) if kind == "frozen"
        ]
        self._plots: dict[int, Floats] = {}

    def begin_cycle(self) -> None:
        self._plots.clear()

    def models(self, index: int, peers: Indices) -> Slice:
        """One slice as each of `peers`, honest or not, sends it."""
        models = self._cohort.outgoing(index, peers)
        if len(rows := np.flatnonzero(self._faulty[peers])):
            models[rows] = self._spoiled(index, peers[rows], models[rows])
        return models

    def censuses(self, peers: Indices) -> Integers:
        rows = self._cohort.census.rows[peers]
        if self.kind == "boasting":
            rows[self._faulty[peers], 1:HEAD_SIZE] = LARGEST // 2, LARGEST
        return rows

    def _spoiled(self, index: int, peers: Indices, models: Slice) -> Slice:
        match self.kind:
            case "noise":
                models.weights[:] = self._generator.normal(0, NOISE, models.weights.shape)
            case "negated" | "boosted":
                spoiled = models.weights * FACTORS[self.kind]
                models.weights = spoiled.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            case "scaling" if known := models.scaling:
                scale = np.where(known.scale > 0, known.scale * SCALING_FACTOR, known.scale)
                center = (known.center * SCALING_FACTOR).clip(-LARGEST_SCALING, LARGEST_SCALING)
                models.scaling = Scaling(center, np.minimum(scale, LARGEST_SCALING))
            case "frozen":
                return self._frozen[index][self._places[peers]]
            case "colluding":
                models.weights[:] = self._plot(index)
            case "boasting":
                models.age[:] = MAX_AGE
                if models.standing is not None:
                    models.standing[:] = BOAST
        return models

    def _plot(self, index: int) -> Floats:
        """Each weight's mean, moved towards its opposite by a multiple of its deviation."""
        if index not in self._plots:
            honest = ~self._faulty if not self._faulty.all() else self._faulty
            weights = self._cohort.freshest[index].weights[honest]
            mean = weights.mean(axis=0)
            self._plots[index] = mean - COLLUDING_SHIFT * np.sign(mean) * weights.std(axis=0)
        return self._plots[index]
