"""The Adaline perceptron, as in the paper's Algorithm 3: least squares with a constant step.

It diverges unless eta * |x|^2 is below 2.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learners.linear import Learner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import Floats, PerPeer


class Adaline(Learner):
    defaults: ClassVar[Mapping[str, float]] = {"eta": 0.1}
    regresses = True

    def update_batch(self, w: Floats, records: Block, t: PerPeer) -> Floats:
        records.add_to(w, self.settings["eta"] * (records.targets - records.scores(w)))
        return w
