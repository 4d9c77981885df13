"""How far apart two of `auto`'s models are, in units of what one honest record can do."""

import math

import numpy as np

from gossip_learning.protocol.learners.auto import scaling
from gossip_learning.protocol.learners.auto.model import AutoSlice
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import PerPeer, separate

# Each measure has a unit. These two are multiples of the step that one wholly wrong record causes.
WEIGHTS_UNIT = 1.4
VELOCITY_UNIT = 1.0
# A number to predict can be wrong by any amount. This many deviations count as wholly wrong.
WHOLLY_WRONG = 8.0
# The natural logarithm of the ratio of two scales, if only one column differs.
SCALING_UNIT = 6.0
# In 1 - cosine. This catches a negated model while its weights are too small to be far away.
DIRECTION_UNIT = 0.5
# Honest weights point either way if there are fewer than this, or if they are about this short.
MIN_DIRECTIONS = 8
SHORT = 0.25
# A newcomer's radii: in units, and for the scaling in nats for the usual column.
WIDEST_WEIGHTS = 30.0
WIDEST_VELOCITY = 3.0
WIDEST_SCALING = 4.5

# Each row combines the two models' positions and velocities. A record's step is in both of those,
# so the weights are taken as the position less the velocity, or it would count twice.
_COMBINATIONS = np.array(
    [
        [1, -1, -1, 1],  # the difference of the weights
        [0, 1, 0, -1],  # and of the velocities
        [1, -1, 0, 0],  # the first model's weights
        [0, 0, 1, -1],  # and the second's
    ],
    np.float32,
)


class Distance:
    """It has four measures: the weights, the velocity, the scaling and the weights' direction."""

    def __init__(self, span: Span, outputs: int, regression: bool, push: float) -> None:
        """`push` is how far a usual record moves a new slice, at a residual of 1."""
        push *= WHOLLY_WRONG if regression else 1.0
        nats = SCALING_UNIT / math.sqrt(max(span.own_columns + regression, 1))
        directions = span.width * (len(span.units) or outputs)
        turn = DIRECTION_UNIT if directions >= MIN_DIRECTIONS else math.inf
        self._units = push, nats, turn
        self.widest = WIDEST_WEIGHTS, WIDEST_VELOCITY, WIDEST_SCALING / nats, 2 / DIRECTION_UNIT

    def between(self, a: AutoSlice, b: AutoSlice) -> list[PerPeer]:
        both = np.concatenate([a.weights, b.weights], axis=-3)
        rows = both.reshape(*both.shape[:-2], -1)
        vectors = _COMBINATIONS.dot(rows) if rows.ndim == 2 else _COMBINATIONS @ rows
        apart, velocities, ours, theirs = separate(np.vecdot(vectors, vectors))
        lengths, dot = ours**0.5 * theirs**0.5, (ours + theirs - apart) / 2
        mismatch = scaling.mismatch(a.scaling, b.scaling) if a.scaling and b.scaling else 0 * apart
        push, nats, turn = self._units
        return [
            apart**0.5 / (WEIGHTS_UNIT * push),
            velocities**0.5 / (VELOCITY_UNIT * push),
            mismatch**0.5 / nats,
            (lengths - dot) / (lengths + SHORT**2) / turn,
        ]
