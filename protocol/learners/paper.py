"""The two learners of the paper's Algorithm 3."""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learners.linear import Learner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import Floats


class Pegasos(Learner):
    """A linear support vector machine. Several records make one step along their mean gradient."""

    defaults: ClassVar[Mapping[str, float]] = {"lambda": 1e-4}

    def update_batch(self, w: Floats, records: Block, t: Floats | int) -> Floats:
        eta, y = 1 / (self.settings["lambda"] * t), records.targets
        margins = y * records.scores(w)
        w *= 1 - 1 / t  # 1 - eta * lambda, exactly zero at t = 1
        records.add_to(w, eta * y * (margins < 1))
        return w


class Adaline(Learner):
    """Least squares with a constant step. It diverges unless eta * |x|^2 is below 2."""

    defaults: ClassVar[Mapping[str, float]] = {"eta": 0.1}
    regresses = True

    def update_batch(self, w: Floats, records: Block, t: Floats | int) -> Floats:
        records.add_to(w, self.settings["eta"] * (records.targets - records.scores(w)))
        return w
