"""What a group of hidden units computes, and how it is moved.

A unit is a row of weights: one for each column, a bias, and one for each output. Its *level* is
bias + weights . z, and it adds its *height*, |level| - OFFSET, times its output weights to the
scores. That is a rectifier without its linear half and its mean, which the linear slices have
already, so the two parts do not pull against each other.

The constants are part of the protocol.
"""

import functools
import hashlib
import math

import numpy as np

from gossip_learning.protocol.learners.auto.descent import Descent, residuals
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import Floats, PerPeer, along, inner

OFFSET = 0.6
# The deviation of a first bias. On standardised columns, the rest of a first level has one of 1.
FIRST_BIAS = 0.5
CLASS_STEP = 0.28
REGRESSION_STEP = 0.06
# Single records shake a curved boundary more than a straight one. So for classes the step is halved
# by this maturity for each record that a peer holds, and goes on falling.
COOLING = 70.0
# A factor on the step, for the weights that make a level.
INPUT_GAIN = 2.0
# Factors on a linear weight's penalty. In regression it is high, because only the linear part can
# follow a long tail. There it also grows with the squared residual, so that the units fit clean
# data closely and stay small on noisy data.
CLASS_PENALTY = 3.0
NUMBER_PENALTY = 15.0
NOISE_PENALTY = 100.0
# The penalty pulls towards this share of the first weights. At zero a unit has no gradient, and one
# that was of no use to a small swarm could never help a grown one.
ANCHOR = 0.2


@functools.cache
def first_weights(units: range, width: int, outputs: int) -> Floats:
    """Uniform, from a hash, so that they are the same on every machine. They add nothing yet."""
    drawn = [list(hashlib.shake_256(str(unit).encode()).digest(width + 1)) for unit in units]
    deviations = np.append(np.full(width, 1 / math.sqrt(width)), FIRST_BIAS)
    weights = (np.array(drawn) / 127.5 - 1) * math.sqrt(3) * deviations
    return np.pad(weights, [(0, 0), (0, outputs)]).astype(np.float32)


def parts(weights: Floats, width: int) -> tuple[Floats, Floats, Floats]:
    """Views of the columns' weights, the biases and the output weights."""
    return weights[..., :width], weights[..., width], weights[..., width + 1 :]


class CoolingDescent(Descent):
    """Steps that fall faster. The linear part needs them too, or its noise would hide the units."""

    def _usual_step(self, t: PerPeer) -> PerPeer:
        step = super()._usual_step(t)
        return step if self._regression else step / (1 + t / (COOLING * self._mass))


class HiddenDescent(CoolingDescent):
    """Weights are by (position or velocity, unit, the unit's row)."""

    @staticmethod
    def base_step(span: Span, outputs: int, regression: bool) -> float:
        return REGRESSION_STEP if regression else CLASS_STEP

    @classmethod
    def usual_push(cls, span: Span, outputs: int, regression: bool) -> float:
        length = INPUT_GAIN * math.sqrt(len(span.units))
        return cls.base_step(span, outputs, regression) * length

    @staticmethod
    def scores(inputs: Block, position: Floats) -> Floats:
        output = parts(position, inputs.span.width)[2]
        return (abs(_levels(inputs, position)) - OFFSET) @ output

    def _push(self, position: Floats, usual: PerPeer, t: PerPeer, part: PerPeer) -> Floats:
        inputs, span = self._inputs, self._inputs.span
        levels, output = _levels(inputs, position), parts(position, span.width)[2]
        heights = abs(levels) - OFFSET
        wrong = residuals(heights @ output + inputs.rest, inputs.targets, self._regression)
        wrong = wrong.astype(np.float32)
        blame = (wrong @ output.mT) * np.sign(levels) * INPUT_GAIN
        push = np.zeros(position.shape, position.dtype)
        weights, bias, outputs = parts(push, span.width)
        inputs.add_to(weights, blame)
        bias += (blame * inputs.shares).sum(axis=-2)
        inputs.with_values(wrong, inputs.targets).add_to(outputs, heights)
        strength = NUMBER_PENALTY if self._regression else CLASS_PENALTY
        if self._regression:
            strength += NOISE_PENALTY * inputs.mean_square(wrong)
        gain = (INPUT_GAIN * inner(output, output, 2) / output.shape[-1]) ** 0.5
        slopes = np.concatenate([heights, inputs.values * along(gain, heights)], axis=-1)
        step, penalty = self._step(slopes, usual), self._penalty(t, strength)
        pull = position - ANCHOR * first_weights(span.units, span.width, output.shape[-1])
        pull[..., : span.width + 1] *= INPUT_GAIN
        pull *= along(penalty / (1 + INPUT_GAIN * step * penalty), pull)
        push -= pull
        push *= along(step * part, push)
        return push


def _levels(inputs: Block, position: Floats) -> Floats:
    """By (record, unit)."""
    weights, bias, _ = parts(position, inputs.span.width)
    levels: Floats = inputs.dot(weights) + bias[..., None, :]
    return levels
