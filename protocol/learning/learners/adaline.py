"""The Adaline perceptron, as in the paper's Algorithm 3: least squares with a constant step.

Features are used as given and there is no bias. It diverges unless eta * |x|^2 is below 2.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Floats, Slice


class Adaline(Learner):
    defaults: ClassVar[Mapping[str, float]] = {"eta": 0.1}
    regresses = True

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        residual = block.targets - (self.score(model, block) + rest)
        weights = model.weights.copy()
        block.add_to(weights, self.settings["eta"] * residual)
        return Slice(model.age + 1, weights)


LEARNER = Adaline
