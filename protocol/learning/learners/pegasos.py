"""Pegasos, a linear support vector machine, as in the paper's Algorithm 3.

Features are used as given and there is no bias. More than two classes are learned one against
the rest. Several records make one step along their mean gradient.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Floats, Slice, per_peer


class Pegasos(Learner):
    defaults: ClassVar[Mapping[str, float]] = {"lambda": 1e-4}

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        t, y = per_peer(model.age + 1, model.weights), block.targets
        eta = 1 / (self.settings["lambda"] * t)
        margins = y * (self.score(model, block) + rest)
        weights = model.weights * (1 - 1 / t)  # 1 - eta * lambda, exactly zero at t = 1
        block.add_to(weights, eta * y * (margins < 1))
        return Slice(model.age + 1, weights)


LEARNER = Pegasos
