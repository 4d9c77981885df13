"""How far apart two of `auto`'s models are, in units of what one honest record can do."""

import math

import numpy as np

from gossip_learning.protocol.learning import scaling
from gossip_learning.protocol.learning.learners.auto import Auto
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Floats, Slice, Span

# The weights before their last step, the velocity, the scaling, and the weights' direction.
MEASURES = 4
LENGTHS = slice(2)
# In pushes of a usual record that is predicted wholly wrong.
WEIGHTS_UNIT = 1.4
VELOCITY_UNIT = 1.0
# A number to predict can be wrong by any amount. This many deviations count as wholly wrong.
WHOLLY_WRONG = 8.0
# In nats, for one column.
SCALING_UNIT = 6.0
# In 1 - cosine. It tells a model's opposite while the weights are still too small to.
DIRECTION_UNIT = 0.5
# Honest weights point either way if there are fewer than this, or if they are about this short.
MIN_DIRECTIONS = 8
SHORT = 0.25
# A newcomer's radii: in units, and for the scaling in nats for the usual column.
WIDEST_WEIGHTS = 30.0
WIDEST_VELOCITY = 3.0
WIDEST_SCALING = 4.5


class Ruler:
    def __init__(self, span: Span, learner: Learner) -> None:
        assert isinstance(learner, Auto)
        push = learner.descent.usual_push(span, learner.outputs, learner.regression)
        push *= WHOLLY_WRONG if learner.regression else 1.0
        columns = max(span.own_columns + learner.regression, 1)
        nats = SCALING_UNIT / math.sqrt(columns)
        directions = span.width * (len(span.units) or learner.outputs)
        turn = DIRECTION_UNIT if directions >= MIN_DIRECTIONS else np.inf
        self._units = np.array([WEIGHTS_UNIT * push, VELOCITY_UNIT * push, nats, turn])
        self.widest = np.array(
            [WIDEST_WEIGHTS, WIDEST_VELOCITY, WIDEST_SCALING / nats, 2 / DIRECTION_UNIT]
        )

    def between(self, a: Slice, b: Slice) -> Floats:
        """By (peer, measure). A record's push is in the weights too, and counts only once."""
        (ours, our_velocity), (theirs, their_velocity) = (m.weights.swapaxes(0, 1) for m in (a, b))
        ours, theirs = ours - our_velocity, theirs - their_velocity
        apart, lengths = _length(ours - theirs), _length(ours) * _length(theirs)
        distances = np.zeros((len(a), MEASURES))
        distances[:, 0], distances[:, 1] = apart, _length(our_velocity - their_velocity)
        if a.scaling and b.scaling:
            distances[:, 2] = np.sqrt(scaling.mismatch(a.scaling, b.scaling))
        distances[:, 3] = (lengths - np.einsum("poc,poc->p", ours, theirs)) / (lengths + SHORT**2)
        distances /= self._units
        return distances


def _length(weights: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.einsum("poc,poc->p", weights, weights))
    return lengths
