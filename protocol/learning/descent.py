"""Gradient descent with momentum, as `auto` does it, on columns that are already standardised.

It minimises what a server would: the mean loss of all the swarm's records, plus |w|^2 / 2 over
their number. The constants are part of the protocol, and hold for every data set.
"""

import math

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.formula import softmax
from gossip_learning.protocol.learning.model import Floats, Span, per_peer
from gossip_learning.protocol.learning.standing import HORIZON, Pace

# The step is its base / maturity ** STEP_DECAY. Dense classes also divide it by a row's length.
STEP_DECAY = 0.15
DENSE_STEP = 0.42
SPARSE_STEP = 12.0
DENSE_REGRESSION_STEP = 0.01
SPARSE_REGRESSION_STEP = 0.25
# Softmax spreads one record's gradient over all classes, which leaves room for a longer step.
MULTICLASS_GAIN = 2.8
# Many records make a gradient less noisy, so the step grows by this power of the average peer's.
# If each peer went by its own, a rich one's records would count for more than the others'.
RECORDS_POWER = 0.34
MAX_GAINING_RECORDS = 32
# One member can skew the census as it likes, but not the mass, which measures the same.
MAX_HELD_PER_MASS = 1.5
# That gain is taken back while the gradient is large, as it is where a peer has one class only.
DAMPING = 7.5
# The most of its own residuals that a regression step corrects, however far out the records lie.
MAX_CORRECTION = 0.6
# Momentum is maturity / (maturity + MOMENTUM_LAG), up to a limit.
MOMENTUM_LAG = 1.33
CLASS_MOMENTUM = 0.99
REGRESSION_MOMENTUM = 0.96
# With few records the penalty is strong, and momentum beyond what damps it critically only rings.
CRITICAL_DAMPING = 2.0
# Of the usual penalty. Sparse rows are short, and least squares needs no help to stay finite.
SPARSE_PENALTY = 0.03
REGRESSION_PENALTY = 0.5
# A young model has seen few records, and is penalised as if there were no more than these:
# mass * (maturity + EARLY_LEAD) ** 2 / EARLY_PENALTY.
EARLY_PENALTY = 2.0
EARLY_LEAD = 10
# Randomised records carry a faint signal, which steps of the usual length would drown.
NOISY_STEP = 0.25
# Noise shrinks the weights but not the bias, which would then outvote them. This shrinks it too.
NOISY_BIAS_PENALTY = 0.5
# Every sparse record moves the bias, so it is noisy while steps are long. Its own step grows with
# (maturity / BIAS_MATURITY) ** 2.
BIAS_MATURITY = 20
MAX_BIAS_GAIN = 9.0
# A peer that keeps no step of its own counts through the merges of others only, and steps further.
SINGLE_GAIN = 1.67
# The gradient is taken this / held - 1 steps back along the velocity. For many records that is
# Nesterov's look ahead, which damps overshooting. For one it leaves out the latest noise.
LOOK_BACK = 1.8


def residuals(scores: Floats, targets: Floats, regression: bool) -> Floats:
    if regression:
        # A missing target is a record to skip.
        return np.nan_to_num(targets - scores, copy=False)
    if scores.shape[2] == 1:
        return (targets - np.tanh(scores / 2)) / 2
    return (targets + 1) / 2 - softmax(scores)


class Descent:
    """One update's steps. Weights are (peer, weight or velocity, output, column), bias last."""

    def __init__(
        self, inputs: Block, rest: Floats | float, mass: Floats, pace: Pace, regression: bool
    ) -> None:
        self._inputs, self._rest, self._mass, self._pace = inputs, rest, mass, pace
        self._regression = regression
        self._penalty_share = SPARSE_PENALTY if inputs.span.sparse else 1.0
        self._penalty_share *= REGRESSION_PENALTY if regression else 1.0
        held = np.minimum(inputs.mean_held, MAX_HELD_PER_MASS * mass)
        gain = np.minimum(held, MAX_GAINING_RECORDS) ** RECORDS_POWER
        gain[inputs.noisy] *= NOISY_STEP
        self._first_step = self.base_step(inputs.span, inputs.targets.shape[2], regression) * gain

    @staticmethod
    def base_step(span: Span, outputs: int, regression: bool) -> float:
        if regression:
            return SPARSE_REGRESSION_STEP if span.sparse else DENSE_REGRESSION_STEP
        if span.sparse:
            return SPARSE_STEP
        gain = MULTICLASS_GAIN if outputs > 1 else 1
        return DENSE_STEP * gain / math.sqrt(span.total_width + 1)

    @classmethod
    def usual_push(cls, span: Span, outputs: int, regression: bool) -> float:
        """How far a single record of the usual length moves a new slice, at a residual of 1."""
        length = 1 / math.sqrt(span.siblings) if span.sparse else math.sqrt(span.width + 1)
        return cls.base_step(span, outputs, regression) * SINGLE_GAIN * length

    @staticmethod
    def scores(inputs: Block, position: Floats) -> Floats:
        return inputs.dot(position)

    def run(self, weights: Floats, maturity: Floats) -> tuple[Floats, Floats]:
        """The weights to send, and those to merge with the next arrival.

        A single record's push is sent but not kept. Kept, it would be repeated at every arrival,
        and the record would soon look learned to its own peer and to no other.
        """
        weights = weights.copy()
        position, velocity = weights[:, 0], weights[:, 1]
        # The allowance is for a mass that was rounded on its way.
        steps = np.maximum(np.ceil(self._pace.steps - 0.05), 1)
        for number in range(int(steps.max())):
            part = self._pace.steps / steps * (number < steps)
            t = np.minimum(maturity + number * part, HORIZON) + 1
            usual = self._usual_step(t)
            velocity *= per_peer(1 - part * (1 - self._momentum(usual, t)), velocity)
            look = per_peer(part * (1 - LOOK_BACK / self._inputs.held), velocity)
            push = self._push(position + look * velocity, usual, t, part)
            time = per_peer(part, velocity)
            if self._inputs.is_single:
                position += time * velocity
                sent = weights + push[:, None]
                sent[:, 0] = position + time * push
                return sent, weights
            velocity += push
            position += time * velocity
        return weights, weights

    def _usual_step(self, t: Floats) -> Floats:
        step: Floats = self._first_step / t**STEP_DECAY
        return step

    def _momentum(self, usual: Floats, t: Floats) -> Floats:
        penalty = self._penalty_share / self._inputs.swarm_records
        damping = CRITICAL_DAMPING * np.sqrt(usual * penalty)
        momentum: Floats = 1 / (1 + np.maximum(MOMENTUM_LAG / t, damping))
        return np.minimum(momentum, REGRESSION_MOMENTUM if self._regression else CLASS_MOMENTUM)

    def _push(self, position: Floats, usual: Floats, t: Floats, part: Floats) -> Floats:
        """What the records and the penalty add to the velocity, in `part` of a step."""
        inputs = self._inputs
        push = np.zeros(position.shape, position.dtype)
        scores = inputs.dot(position) + self._rest
        inputs.add_to(push, residuals(scores, inputs.targets, self._regression))
        step = self._step(push, inputs.values, usual)
        if inputs.span.sparse:
            push[..., -1] *= np.minimum((t / BIAS_MATURITY) ** 2, MAX_BIAS_GAIN)[:, None]
        else:
            push[..., -1] -= (inputs.noisy * NOISY_BIAS_PENALTY)[:, None] * position[..., -1]
        penalty = self._penalty(t)
        pull = per_peer(penalty / (1 + step * penalty), position) * position
        pull[..., -1] = 0.0
        push -= pull
        push *= per_peer(step * part, push)
        return push

    def _penalty(self, t: Floats, lasting: Floats | float = 1.0, early: float = 1.0) -> Floats:
        """With those multiples of its two parts."""
        young = early * EARLY_PENALTY / (self._mass * (t + EARLY_LEAD) ** 2)
        penalty: Floats = (lasting / self._inputs.swarm_records + young) * self._penalty_share
        return penalty

    def _step(self, gradient: Floats, slopes: Floats, usual: Floats) -> Floats:
        """The `usual` step at this maturity, adjusted to the peer's own records.

        `slopes` are the gradients of their scores, which for a linear slice are their values.
        """
        inputs = self._inputs
        step: Floats = usual * self._pace.weight / self._pace.steps
        if inputs.is_single:
            step *= SINGLE_GAIN
        if self._regression:
            lengths = np.einsum("prc,prc,prc->p", slopes, slopes, inputs.shares)
            step = np.minimum(step, MAX_CORRECTION / (lengths * inputs.span.siblings))
        elif not inputs.is_single:
            squares = np.einsum("poc,poc->p", gradient, gradient) / gradient.shape[2]
            step /= np.sqrt(1 + DAMPING * (1 - 1 / inputs.held) * squares)
        return step
