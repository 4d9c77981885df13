"""Pegasos, a linear support vector machine, as in the paper's Algorithm 3.

Several records make one step along their mean gradient.
"""

from collections.abc import Mapping
from typing import ClassVar

from gossip_learning.protocol.learners.linear import Learner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import Floats, PerPeer


class Pegasos(Learner):
    defaults: ClassVar[Mapping[str, float]] = {"lambda": 1e-4}

    def update_batch(self, w: Floats, records: Block, t: PerPeer) -> Floats:
        eta, y = 1 / (self.settings["lambda"] * t), records.targets
        margins = y * records.scores(w)
        w *= 1 - 1 / t  # 1 - eta * lambda, exactly zero at t = 1
        records.add_to(w, eta * y * (margins < 1))
        return w
