"""The default learner: logistic or least-squares regression on raw features, with nothing to tune.

A slice carries its columns' scaling, its weights in standardised coordinates, their velocity, and
a share of the bias. Merging averages the velocity too. That cancels the noise of single records
and keeps what they agree on, so the swarm can take steps far longer than one record could justify.

The constants below are part of the protocol, and hold for every data set.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from gossip_learning.protocol.learning import scaling
from gossip_learning.protocol.learning.learners.base import HALF, Learner
from gossip_learning.protocol.learning.linear import NO_COLUMNS, Linear, softmax, standardise
from gossip_learning.protocol.learning.model import Block, Floats, Scaling, Slice, Span, constant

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

_LOWEST, _HIGHEST = constant(-CLASS_CLIP, np.float64), constant(CLASS_CLIP, np.float64)


class Auto(Learner):
    """Weights have the shape (weight or velocity, output, column), and the bias comes last.

    For regression the label is scaled like a column, and is the last one of the scaling.
    """

    regresses = probabilistic = self_scaling = merges_with_own = True

    def initial(self, span: Span) -> Slice:
        scaled = (0 if span.sparse else span.width) + self.regression
        weights = np.zeros((2, self.outputs, span.width + 1), np.float32)
        return Slice(0, weights, scaling.initial(scaled) if scaled else None)

    def prepare(self, block: Block) -> Block:
        if isinstance(block.columns, slice):
            return block
        bias = np.full((len(block.values), 1), _bias_input(block.span), np.float32)
        columns, values = np.append(block.columns, -1), np.hstack([block.values, bias])
        return replace(block, columns=columns, values=values)

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        t = min(model.age + 1, HORIZON)
        step, coast = _schedule(t, block.span, self.outputs, self.regression)
        step *= NOISY_STEP if block.noisy else 1.0
        learned, z, targets = self._observe(model.scaling, block, 1 / t if t > 2 else 0.5)
        scores = z.dot(model.weights[0][:, block.columns].T) + rest
        change = (self._residual(scores, targets) * (step / len(z))).T.dot(z)
        weights = coast.dot(model.weights.reshape(2, -1)).reshape(model.weights.shape)
        if block.span.sparse:
            change[:, -1] *= min((t / BIAS_AGE) ** 2, MAX_BIAS_GAIN)
            weights[:, :, block.columns] += change
        else:
            if block.noisy:
                change[:, -1] -= model.weights[0, :, -1] * (step * NOISY_BIAS_PENALTY)
            weights += change
        return Slice(model.age + 1, weights, learned)

    def merge(self, received: Slice, partner: Slice) -> Slice:
        """The update that follows adds one to the age, which so counts hops and not arrivals.

        Otherwise a seed that a thousand peers greet would hand them all an old, ignorant model.
        """
        if received.age == 0 or partner.age == 0:
            return received if received.age else partner
        theirs = RECEIVED_WEIGHT * min(received.age, HORIZON) ** 2
        share = theirs / (theirs + min(partner.age, HORIZON) ** 2)
        weights = partner.weights + (received.weights - partner.weights) * share
        merged = None
        if received.scaling and partner.scaling:
            merged = scaling.merge(received.scaling, partner.scaling, share)
        return Slice(max(received.age, partner.age - 1), weights, merged)

    def score(self, model: Slice, block: Block) -> Floats:
        z = block.values
        if model.scaling and not block.span.sparse:
            center, scale = model.scaling.center[: z.shape[1]], model.scaling.scale[: z.shape[1]]
            z = _with_bias(standardise(z, center, scale, self._clip), block.span)
        scores: Floats = z.dot(model.weights[0][:, block.columns].T)
        return scores

    def snapshot(self, model: Slice, previous: Slice) -> Slice:
        """The running average leaves out each model's last step, which favours the own record."""
        if model.age <= 2 or previous.age == 0:
            return Slice(model.age, model.weights[0].copy(), model.scaling)
        weights = model.weights[0] - model.weights[1]
        # After a leap in age, as on joining an old swarm, the older models are worthless.
        if 2 * min(previous.age, HORIZON) > min(model.age, HORIZON):
            rate = min(1.0, max(AVERAGE_SPEED / model.age, 1 / MAX_AVERAGED))
            weights = previous.weights + (weights - previous.weights) * rate
        return Slice(model.age, weights, model.scaling)

    def linear(self, snapshot: Slice, span: Span) -> Linear:
        weights = snapshot.weights[:, :-1].astype(np.float64)
        bias = snapshot.weights[:, -1].astype(np.float64) * _bias_input(span)
        center, scale = NO_COLUMNS, NO_COLUMNS
        if snapshot.scaling:
            center, scale = snapshot.scaling.center, np.maximum(snapshot.scaling.scale, 0.0)
        if self.regression:
            weights, bias = weights * scale[-1], bias * scale[-1]
            bias += center[-1] * (span.start == 0)
            center, scale = center[:-1], scale[:-1]
        return Linear(weights, bias, center, scale, self._clip)

    def wire_type(self, span: Span) -> str:
        return "i1" if span.sparse else "<f2"

    @property
    def _clip(self) -> float:
        return scaling.MAX_DEVIATIONS if self.regression else CLASS_CLIP

    def _observe(
        self, known: Scaling | None, block: Block, rate: float
    ) -> tuple[Scaling | None, Floats, Floats]:
        """The scaling after these records, with their inputs and targets in its terms."""
        if known is None:
            return None, block.values, block.targets
        if block.span.sparse:
            learned, targets = scaling.observe(known, block.targets, rate, True)
            return learned, block.values, targets
        if self.regression:
            both = np.hstack([block.values, block.targets])
            learned, z = scaling.observe(known, both, rate, block.complete)
            return learned, _with_bias(z[:, :-1], block.span), z[:, -1:]
        learned, z = scaling.observe(known, block.values, rate, block.complete)
        z = np.minimum(np.maximum(z, _LOWEST), _HIGHEST)
        return learned, _with_bias(z, block.span), block.targets

    def _residual(self, scores: Floats, targets: Floats) -> Floats:
        residual: Floats
        if self.regression:
            residual = (targets - scores).clip(-MAX_RESIDUAL, MAX_RESIDUAL)
        elif self.outputs == 1:
            residual = (targets - np.tanh(scores * HALF)) * HALF
        else:
            residual = (targets + 1) * 0.5 - softmax(scores)
        return residual


def _bias_input(span: Span) -> float:
    return (SPARSE_BIAS if span.sparse else 1.0) / math.sqrt(span.siblings)


def _with_bias(z: Floats, span: Span) -> Floats:
    inputs = _all_bias(len(z), span).copy()
    inputs[:, :-1] = z
    return inputs


@functools.lru_cache(maxsize=1 << 14)
def _all_bias(rows: int, span: Span) -> Floats:
    return np.full((rows, span.width + 1), _bias_input(span), np.float32)


@functools.lru_cache(maxsize=1 << 14)
def _schedule(t: int, span: Span, outputs: int, regression: bool) -> tuple[float, Floats]:
    """The step at age t, and the matrix that applies momentum and penalty to (weight, velocity)."""
    if span.sparse:
        step = SPARSE_REGRESSION_STEP if regression else SPARSE_STEP
    elif regression:
        step = DENSE_REGRESSION_STEP / (span.total_width + 1)
    else:
        step = DENSE_STEP * (MULTICLASS_GAIN if outputs > 1 else 1) / (span.total_width + 1) ** 0.5
    step /= t**STEP_DECAY
    momentum = min(MOMENTUM, t / (t + 2))
    shrink = step * (SPARSE_PENALTY if span.sparse else DENSE_PENALTY)
    return step, np.array([[1 - shrink, momentum], [-shrink, momentum]], np.float32)


LEARNER = Auto
