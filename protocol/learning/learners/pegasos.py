"""Pegasos, a linear support vector machine, as in the paper's Algorithm 3.

Features are used as given and there is no bias. More than two classes are learned one against
the rest. Several records make one step along their mean gradient.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Block, Floats, Slice


class Pegasos(Learner):
    defaults: ClassVar[Mapping[str, float]] = {"lambda": 1e-4}

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        t = model.age + 1
        x, y = block.values, block.targets
        margins = y * (self.score(model, block) + rest)
        weights = model.weights * (1 - 1 / t)  # 1 - eta * lambda, exactly zero at t = 1
        if margins.item(margins.argmin()) < 1:
            eta = 1 / (self.settings["lambda"] * t)
            weights[:, block.columns] += (y * (margins < 1)).T.dot(x) * (eta / len(x))
        return Slice(t, weights)


LEARNER = Pegasos
