"""Gradient descent with Nesterov's momentum, as `auto` does it, on standardised columns.

It minimises what a server would: the mean loss of all the swarm's records, plus |w|^2 / 2 over
their number. `make ablation` measures what each constant buys.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.learners.auto.weighting import HORIZON, Pace
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import softmax
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import (
    Floats,
    PerPeer,
    along,
    any_of,
    largest,
    maximum,
    minimum,
    where,
)

# The step is its base times (mass / maturity) ** STEP_POWER. More records to a peer make a
# gradient less noisy, and an older model needs less change.
STEP_POWER = 1 / 3
# Least squares bends four times as sharply as the logistic loss ever does.
REGRESSION_STEP = 0.25
# The more sparse columns there are, the fewer records have each. So their step is this times the
# root of their number.
SPARSE_STEP = 0.3
# Factors on the penalty. Sparse rows are short, and least squares needs no help to stay finite.
SPARSE_PENALTY = 0.1
REGRESSION_PENALTY = 0.5
# The most that a step moves the scores of its own records, at a residual of 1. Beyond it the
# records of a wide table, or one far out, would overshoot.
MAX_CLASS_CORRECTION = 15.0
MAX_REGRESSION_CORRECTION = 0.6
# Momentum is maturity / (maturity + MOMENTUM_LAG).
MOMENTUM_LAG = 1.7
# With few records the penalty is strong, and momentum beyond what damps it critically only rings.
CRITICAL_DAMPING = 2.0
# The gradient is taken one step ahead along the velocity, which damps overshooting. For classes it
# is taken this / records steps further back, which leaves out the latest single records' noise.
LOOK_BACK = 1.8
# A single record's push is only sent. Several records' is kept as well, and so counts again in
# the peer's next merge. This share of the step evens that out.
KEPT_STEP = 0.6
# A factor on the step for randomised records. With the usual step, their noise hides their signal.
NOISY_STEP = 0.25
# Noise shrinks a class's weights but not its bias, so the bias is penalised to keep the balance.
NOISY_BIAS_PENALTY = 0.5
# A young model has met few records. Its penalty gains this much for each dense column, divided by
# mass * (maturity + YOUNG_LEAD) ** 2.
YOUNG_PENALTY = 0.2
YOUNG_LEAD = 10

_HALF = np.array(0.5, np.float32)


class Prior(NamedTuple):
    """What to predict where the records say nothing, and how many records that is worth."""

    bias: PerPeer
    records: PerPeer


def residuals(scores: Floats, targets: Floats, regression: bool) -> Any:
    if regression:
        # A missing target is a record to skip.
        return np.nan_to_num(targets - scores, copy=False)
    if scores.shape[-1] == 1:
        return (targets - np.tanh(scores * _HALF)) * _HALF
    return (targets + 1) / 2 - softmax(scores)


class Descent:
    """One update's steps. Weights are by (position or velocity, output, column), bias last."""

    def __init__(
        self, inputs: Block, mass: PerPeer, pace: Pace, regression: bool, prior: Prior | None = None
    ) -> None:
        self._inputs, self._mass, self._pace, self._regression = inputs, mass, pace, regression
        base = self.base_step(inputs.span, inputs.targets.shape[-1], regression)
        base *= 1 if inputs.is_single else KEPT_STEP
        self._first_step = base * mass**STEP_POWER * where(inputs.noisy, NOISY_STEP, 1)
        share = SPARSE_PENALTY if inputs.span.sparse else 1.0
        share *= REGRESSION_PENALTY if regression else 1.0
        self._lasting_penalty = share / inputs.swarm_records
        # Only with randomised records is the bias penalised too.
        self._usual_bias: PerPeer = 0.0
        self._bias_penalty = inputs.noisy * NOISY_BIAS_PENALTY
        if prior:
            self._usual_bias, self._bias_penalty = prior.bias, prior.records / inputs.swarm_records
            self._lasting_penalty *= 1 + prior.records

    @staticmethod
    def base_step(span: Span, outputs: int, regression: bool) -> float:
        """Softmax spreads a record's gradient over the classes, so more allow a longer step."""
        gain = max(outputs / 2, 1)
        if span.sparse:
            gain = SPARSE_STEP * math.sqrt(span.total_width)
        return gain * (REGRESSION_STEP if regression else 1) / math.sqrt(span.squared_length)

    @classmethod
    def usual_push(cls, span: Span, outputs: int, regression: bool) -> float:
        """How far a single record of the usual length moves a new slice, at a residual of 1."""
        limit = MAX_CLASS_CORRECTION / span.squared_length
        step = min(cls.base_step(span, outputs, regression), limit)
        return step * math.sqrt(span.squared_length / span.siblings)

    @staticmethod
    def scores(inputs: Block, position: Floats) -> Floats:
        scores: Floats = inputs.dot(position)
        return scores

    def run(self, weights: Floats, maturity: PerPeer) -> tuple[Floats, Floats]:
        """The weights to send, and those to merge with the next arrival.

        A single record's push is sent but not kept. Kept, it would be repeated at every arrival,
        and the record would soon look learned to its own peer and to no other.
        """
        weights = weights.copy()
        position, velocity = weights[..., 0, :, :], weights[..., 1, :, :]
        ahead = along(1 - LOOK_BACK * (not self._regression) / self._inputs.held, velocity)
        # Round the steps up, but forgive 0.05 of one, since the mass was rounded for sending.
        steps = maximum(-((0.05 - self._pace.steps) // 1), 1)
        for number in range(int(largest(steps))):
            part = self._pace.steps / steps * (number < steps)
            t = minimum(maturity + number * part, HORIZON) + 1
            usual, time = self._usual_step(t), along(part, velocity)
            velocity *= 1 - time * along(self._friction(usual, t), velocity)
            push = self._push(position + ahead * time * velocity, usual, t, part)
            if self._inputs.is_single:
                position += time * velocity
                sent = weights.copy()
                sent[..., 0, :, :] += time * push
                sent[..., 1, :, :] += push
                return sent, weights
            velocity += push
            position += time * velocity
        return weights, weights

    def _usual_step(self, t: PerPeer) -> PerPeer:
        return self._first_step / t**STEP_POWER

    def _friction(self, usual: PerPeer, t: PerPeer) -> PerPeer:
        """One less the momentum."""
        damping = CRITICAL_DAMPING * (usual * self._lasting_penalty) ** 0.5
        return 1 - 1 / (1 + maximum(MOMENTUM_LAG / t, damping))

    def _push(self, position: Floats, usual: PerPeer, t: PerPeer, part: PerPeer) -> Floats:
        """What the gradient and the penalty add to the velocity in that `part` of a step."""
        inputs = self._inputs
        step, penalty = self._step(inputs.values, usual), self._penalty(t)
        push: Floats = along(-penalty / (1 + step * penalty), position) * position
        push[..., -1] = 0
        if any_of(penalty := self._bias_penalty / (1 + step * self._bias_penalty)):
            push[..., -1] = (penalty * (self._usual_bias - position[..., -1].T)).T
        inputs.add_to(push, residuals(inputs.scores(position), inputs.targets, self._regression))
        push *= along(step * part, push)
        return push

    def _penalty(self, t: PerPeer, lasting: PerPeer = 1.0) -> PerPeer:
        """The penalty at maturity `t`. `lasting` multiplies the part that does not fade."""
        span = self._inputs.span
        young = 0 if span.sparse else YOUNG_PENALTY * span.squared_length
        return lasting * self._lasting_penalty + young / (self._mass * (t + YOUNG_LEAD) ** 2)

    def _step(self, slopes: Floats, usual: PerPeer) -> PerPeer:
        """The `usual` step at this maturity, adjusted to the peer's own records.

        `slopes` are the gradients of their scores, which for a linear slice are their values.
        """
        span, length = self._inputs.span, self._inputs.span.squared_length
        if not span.sparse:
            length = maximum(self._inputs.mean_square(slopes) * span.siblings, 1e-30)
        limit = MAX_REGRESSION_CORRECTION if self._regression else MAX_CLASS_CORRECTION
        return minimum(usual * self._pace.weight / self._pace.steps, limit / length)
