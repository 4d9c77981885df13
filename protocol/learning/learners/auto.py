"""The default learner: logistic or least-squares regression on raw features, with nothing to tune.

A slice carries its columns' scaling, its weights in standardised coordinates, their velocity, and
a share of the bias. Merging averages the velocity too. That cancels the noise of single records
and keeps what they agree on, so the swarm can take steps far longer than one record could justify.

The constants below are part of the protocol, and hold for every data set.
"""

import math
from dataclasses import replace

import numpy as np

from gossip_learning.protocol.learning import scaling
from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.linear import NO_COLUMNS, Linear, softmax
from gossip_learning.protocol.learning.model import Floats, Slice, Span, per_peer

# No rule sees an age above this, so an old swarm still learns and a forged age freezes nothing.
HORIZON = 250
MOMENTUM = 0.975
# The step is its base / age ** STEP_DECAY. Dense columns also divide it by the length of a row.
STEP_DECAY = 0.3
DENSE_STEP = 1.5
SPARSE_STEP = 15.0
# Softmax spreads one record's gradient over all classes, which leaves room for a longer step.
MULTICLASS_GAIN = 2.5
DENSE_REGRESSION_STEP = 0.25
SPARSE_REGRESSION_STEP = 1.0
# Randomised records carry a faint signal, which steps of the usual length would drown.
NOISY_STEP = 0.25
# Noise shrinks the weights but not the bias, which would then outvote them. This about halves it.
NOISY_BIAS_PENALTY = 0.25
DENSE_PENALTY = 1e-4
SPARSE_PENALTY = 1e-5
# Among sparse columns the bias is one of this value, about as strong as one word of a text. Every
# record moves it, so it is noisy while steps are long; its own step grows with (age / BIAS_AGE)^2.
SPARSE_BIAS = 0.1
BIAS_AGE = 40
MAX_BIAS_GAIN = 9.0
# In deviations. Classes gain from tamer tails than numbers to predict do.
CLASS_CLIP = 5.0
MAX_RESIDUAL = 3.0
# A peer's own model already leans towards its record, so the received one counts more.
RECEIVED_WEIGHT = 2.0
# Predictions use a running average over age / AVERAGE_SPEED models, at most MAX_AVERAGED.
AVERAGE_SPEED = 8
MAX_AVERAGED = 12


class Auto(Learner):
    """Weights have the shape (peer, weight or velocity, output, column), and the bias comes last.

    For regression the label is scaled like a column, and is the last one of the scaling.
    """

    regresses = probabilistic = self_scaling = merges_with_own = True

    def initial(self, span: Span) -> Slice:
        scaled = (0 if span.sparse else span.width) + self.regression
        weights = np.zeros((1, 2, self.outputs, span.width + 1), np.float32)
        return Slice(np.zeros(1, np.int64), weights, scaling.initial(scaled) if scaled else None)

    def prepare(self, block: Block) -> Block:
        if block.columns is None:
            return block
        # The bias is the first entry, since padding is added at the end.
        columns = np.insert(block.columns, 0, block.span.width, axis=2)
        values = np.insert(block.values, 0, _bias_input(block.span), axis=2)
        return replace(block, columns=columns, values=values)

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        weights, velocity = model.weights[:, 0], model.weights[:, 1]
        age = np.minimum(model.age + 1, HORIZON)
        learned, inputs = None, block
        if model.scaling:
            x, rate = self._scaled_columns(block), 1 / np.maximum(age, 2)
            learned, z = scaling.observe(model.scaling, x, block.shares, rate)
            inputs = self._inputs(z, block)
        residual = self._residual(inputs.dot(weights) + rest, inputs.targets)

        t = per_peer(age, weights)
        step = self._base_step(block.span) / t**STEP_DECAY
        step[block.noisy] *= NOISY_STEP
        velocity = np.minimum(t / (t + 2), MOMENTUM) * velocity
        if block.span.sparse:
            velocity -= step * SPARSE_PENALTY * weights
            inputs = replace(inputs, values=inputs.values.copy())
            inputs.values[..., :1] *= np.minimum((t / BIAS_AGE) ** 2, MAX_BIAS_GAIN)
        else:
            velocity -= step * DENSE_PENALTY * weights
            bias_penalty = per_peer(block.noisy * NOISY_BIAS_PENALTY, weights)
            velocity[..., -1:] -= step * bias_penalty * weights[..., -1:]
        inputs.add_to(velocity, step * residual)
        return Slice(model.age + 1, np.stack([weights + velocity, velocity], axis=1), learned)

    def merge(self, received: Slice, partner: Slice) -> Slice:
        """The update that follows adds one to the age, which so counts hops and not arrivals.

        Otherwise a seed that a thousand peers greet would hand them all an old, ignorant model.
        """
        theirs = RECEIVED_WEIGHT * np.minimum(received.age, HORIZON) ** 2
        share = theirs / np.maximum(theirs + np.minimum(partner.age, HORIZON) ** 2, 1)
        weights = _between(partner.weights, received.weights, share)
        merged = None
        if received.scaling and partner.scaling:
            merged = scaling.merge(received.scaling, partner.scaling, share)
        return Slice(np.maximum(received.age, partner.age - (received.age > 0)), weights, merged)

    def score(self, model: Slice, block: Block) -> Floats:
        if model.scaling:
            z = scaling.standardise(self._scaled_columns(block), model.scaling)
            block = self._inputs(z, block)
        return block.dot(model.weights[:, 0])

    def snapshot(self, model: Slice, previous: Slice | None) -> Slice:
        """The running average leaves out each model's last step, which favours the own record."""
        weights, velocity = model.weights[:, 0], model.weights[:, 1]
        if previous is None:
            return Slice(model.age, weights, model.scaling)
        begun = (model.age > 2) & (previous.age > 0)
        weights = weights - velocity * per_peer(begun, weights)
        # After a leap in age, as on joining an old swarm, the older models are worthless.
        steady = begun & (2 * np.minimum(previous.age, HORIZON) > np.minimum(model.age, HORIZON))
        rate = np.maximum(AVERAGE_SPEED / np.maximum(model.age, AVERAGE_SPEED), 1 / MAX_AVERAGED)
        weights = _between(weights, previous.weights, steady * (1 - rate))
        return Slice(model.age, weights, model.scaling)

    def linears(self, snapshots: Slice, span: Span) -> list[Linear]:
        weights = snapshots.weights[..., :-1].astype(np.float64)
        bias = snapshots.weights[..., -1].astype(np.float64) * _bias_input(span)
        center = scale = NO_COLUMNS.reshape(len(snapshots), 0)
        if snapshots.scaling:
            center, scale = snapshots.scaling.center, np.maximum(snapshots.scaling.scale, 0.0)
        if self.regression:
            weights, bias = weights * scale[:, -1:, None], bias * scale[:, -1:]
            bias += center[:, -1:] * (span.start == 0)
            center, scale = center[:, :-1], scale[:, :-1]
        return [Linear(*row, self._clip) for row in zip(weights, bias, center, scale, strict=True)]

    def wire_type(self, span: Span) -> str:
        return "i1" if span.sparse else "<f2"

    @property
    def _clip(self) -> float:
        return scaling.MAX_DEVIATIONS if self.regression else CLASS_CLIP

    def _base_step(self, span: Span) -> float:
        if span.sparse:
            return SPARSE_REGRESSION_STEP if self.regression else SPARSE_STEP
        if self.regression:
            return DENSE_REGRESSION_STEP / (span.total_width + 1)
        gain = MULTICLASS_GAIN if self.outputs > 1 else 1
        return DENSE_STEP * gain / math.sqrt(span.total_width + 1)

    def _scaled_columns(self, block: Block) -> Floats:
        if block.span.sparse:
            return block.targets
        return np.dstack([block.values, block.targets]) if self.regression else block.values

    def _inputs(self, z: Floats, block: Block) -> Block:
        """The records in the terms of the weights, given their scaled columns in deviations."""
        targets = z[..., -1:] if self.regression else block.targets
        if block.span.sparse:
            return replace(block, targets=targets)
        width = block.span.width
        values = np.full((*z.shape[:2], width + 1), _bias_input(block.span), np.float32)
        values[..., :width] = z[..., :width].clip(-self._clip, self._clip)
        return replace(block, values=values, targets=targets)

    def _residual(self, scores: Floats, targets: Floats) -> Floats:
        residual: Floats
        if self.regression:
            residual = (targets - scores).clip(-MAX_RESIDUAL, MAX_RESIDUAL)
        elif self.outputs == 1:
            residual = (targets - np.tanh(scores / 2)) / 2
        else:
            residual = (targets + 1) / 2 - softmax(scores)
        return residual


def _bias_input(span: Span) -> float:
    return (SPARSE_BIAS if span.sparse else 1.0) / math.sqrt(span.siblings)


def _between(start: Floats, end: Floats, share: Floats) -> Floats:
    moved = end - start
    moved *= per_peer(share, moved)
    moved += start
    return moved


LEARNER = Auto
