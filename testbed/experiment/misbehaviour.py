"""What faulty members send. They receive and learn as honest ones do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gossip_learning.protocol.estimates.census import LARGEST
from gossip_learning.protocol.model.slice import MAX_AGE, Example, Slice
from gossip_learning.protocol.optimiser.layout import Share
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.experiment.settings import Kind
from gossip_learning.testbed.experiment.trainers import Trainers

WITH_WRONG_LABELS = ("labels", "boasting")
NOISE = 100.0
FACTORS = {"negated": -1.0, "boosted": -10.0}
SCALING_FACTOR = 1e6
FLOOD_RATE = 100
COLLUDING_SHIFT = 1.5
# Values stay within what a datagram may hold, or they would be dropped before the learner saw them.
LARGEST_WEIGHT = 1e12


def in_wrong_units(compiled: CompiledTask, examples: Sequence[Example]) -> list[Example]:
    return [replace(e, row=e.row._replace(dense=e.row.dense * SCALING_FACTOR)) for e in examples]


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
        slices = range(len(trainers[peers].layout.codecs) * (kind == "frozen"))
        self._frozen = [trainers[peers].outgoing(index, False) for index in slices]
        self._plots: dict[int, tuple[Floats, Floats]] = {}

    def begin_cycle(self) -> None:
        self._plots.clear()

    def models(self, index: int, peers: Indices, is_reply: bool) -> tuple[Slice, Flags]:
        """One slice as each of `peers`, honest or not, would send it, and whether each does."""
        trainer, is_faulty = self._trainers[peers], self._faulty[peers]
        models = trainer.outgoing(index, is_reply)
        if len(rows := np.flatnonzero(is_faulty)):
            spoiled = self._spoiled(index, peers[rows], models[rows])
            spoiled.age[:] = np.maximum(spoiled.age, isinstance(spoiled, Share))
            models[rows] = spoiled
        return models, trainer.shows(index, is_reply) | is_faulty

    def reports(self, peers: Indices) -> list[Any]:
        """For each estimate, what each of `peers` sends."""
        reports = [estimate.report() for estimate in self._trainers[peers].estimates]
        if self.kind == "boasting":
            count, rows = reports[0], self._faulty[peers]
            count.peers[rows], count.records[rows] = LARGEST // 2, LARGEST
        return reports

    def _spoiled(self, index: int, peers: Indices, models: Slice) -> Slice:
        match self.kind:
            case "noise":
                models.weights[:] = self._generator.normal(0, NOISE, models.weights.shape)
            case "negated" | "boosted":
                spoiled = models.weights * FACTORS[self.kind]
                models.weights = spoiled.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            case "frozen":
                return self._frozen[index][self._places[peers]]
            case "colluding" | "disguised":
                shifted, deviation = self._plot(index)
                models.weights[:] = shifted
                if self.kind == "disguised":
                    models.weights += deviation * self._generator.normal(size=models.weights.shape)
            case "boasting":
                models.age[:] = MAX_AGE
                if isinstance(models, Share):
                    models.mass[:] = LARGEST_WEIGHT
        return models

    def _plot(self, index: int) -> tuple[Floats, Floats]:
        """Each weight's mean, moved some deviations towards its opposite; and its deviation."""
        if index not in self._plots:
            honest = ~self._faulty if not self._faulty.all() else self._faulty
            weights = self._trainers[np.flatnonzero(honest)].outgoing(index, False).weights
            mean, deviation = weights.mean(axis=0), weights.std(axis=0)
            self._plots[index] = mean - COLLUDING_SHIFT * np.sign(mean) * deviation, deviation
        return self._plots[index]
