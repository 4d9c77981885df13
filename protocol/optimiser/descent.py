"""One step of gradient descent with Nesterov's momentum, for any model.

It minimises what a server would: the mean loss of all the swarm's records, plus a penalty on
|parameters - first parameters|^2 / 2 over their number. The closer the fit, the weaker it is.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.learning.predictor import losses
from gossip_learning.protocol.model.block import Block, SparseRows
from gossip_learning.protocol.model.formula import softmax
from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.optimiser.rule import Peer
from gossip_learning.protocol.per_peer import Floats, greater, lesser, only

# The momentum rises to this. Haste and bolder steps allow more.
MOMENTUM = 0.97
# The gradient is taken this many steps ahead, since it takes a while to reach the other peers.
AHEAD = 1.5
# Looking ahead adds a velocity's masks to the point, and looking this far back takes most out.
BEHIND = 2.0
# A step is the gradient times this, over a usual record's length.
CLASS_STEP = 0.11
# A network must first get off the plateau on which it starts.
NETWORK_STEP = 0.22
# For a number it is this, over the square of that length.
NUMBER_STEP = 0.2
# By this maturity the step has fallen to a half.
COOLING = 200.0
# With so many records, steps grow with the root of the odds of a right answer, up to this factor.
LARGE_SWARM, BOLDEST = 3500, 5.0
# A number that is so many units off is wholly wrong. No step exceeds so many wholly wrong records'.
FAR = 3.0
# A record is hidden as if its residual were at least this, so that a mask tells little of it.
# Where a number is predicted closely, less will do.
LEAST_RESIDUAL = 0.5
# Below this loss, neither the penalty nor the masks shrink any further.
LEAST_LOSS = 0.02
# Where a network's squared slope is over this many times what was planned for, its step shrinks.
STEEPER = 2.0


class Crowd(NamedTuple):
    """The swarm, as a peer estimates it."""

    records: Floats
    records_per_peer: Floats
    maturity: Floats
    loss: Floats
    boldness: Floats
    # How many times as strong the penalty is.
    firmness: Floats | float


def scaled(arrays: Floats, factors: Floats | float) -> Floats:
    """Each peer's array times its own number. Transposed, an array has the peers last."""
    if type(factors) is not np.ndarray:
        return arrays * float(factors)
    return (arrays.T * factors.astype(np.float32)).T


def towards(start: Floats, end: Floats, share: Floats) -> Floats:
    moved = scaled(end - start, share)
    moved += start
    return moved


def haste(records: Floats, records_per_peer: Floats) -> Floats:
    """From 0 to 1. Peers with few records take short steps, and a large swarm's mean is steady."""
    return lesser(greater(records / 1000 - 0.5, 0.0), 1.0) / records_per_peer


def momentum(crowd: Crowd) -> Floats:
    """It is lower while the steps fade, for they could no longer stop the position."""
    hurry = haste(crowd.records, crowd.records_per_peer)
    is_fading = crowd.maturity > schedule.REST - schedule.FADE
    friction = (1 - MOMENTUM) * ((1 - hurry / 3) / crowd.boldness + is_fading / 2)
    return 1 - greater((2 - 0.75 * hurry) / (crowd.maturity + 3 - hurry / 2), friction)


def advance(weights: Floats, momentum: Floats, ahead: Floats | float = AHEAD) -> Floats:
    """Moves the position by its velocity, in place. Returns where to take the gradient."""
    weights[..., 1, :] = velocity = scaled(weights[..., 1, :], momentum)
    position = weights[..., 0, :]
    position += velocity
    return position + scaled(velocity, ahead)


def confusion(layout: FlatLayout, loss: Floats) -> Floats:
    """The error between two classes. The loss bends about as sharply as this is high."""
    return lesser(greater(loss, 0.0) * min(2 / layout.learner.outputs, 1), 0.5)


def foresight(layout: FlatLayout, crowd: Crowd) -> Floats | float:
    """How far to look ahead. Where the loss hardly bends, nothing swings, and masks matter more."""
    if layout.learner.regression:
        return AHEAD
    return lesser(12 * crowd.records_per_peer * confusion(layout, crowd.loss) - BEHIND, AHEAD)


def firmness(layout: FlatLayout, loss: Floats) -> Floats | float:
    """A factor on the penalty for classes. Scores that err so often vary by about 0.55 / error."""
    if layout.learner.regression:
        return 1.0
    return greater(3 * layout.units.squared_length * confusion(layout, loss) ** 2, 0.25)


def boldness(layout: FlatLayout, records: Floats, records_per_peer: Floats, loss: Floats) -> Floats:
    """How many times as long steps are, once a large swarm gets most classes right.

    Few records then have a gradient, so the mean is short. Peers with many step boldly anyway.
    """
    size = lesser(records / LARGE_SWARM, 2.0) * (not layout.learner.regression)
    square = lesser(size * (1 / greater(loss, LEAST_LOSS) - 1), BOLDEST**2)
    return greater(square / records_per_peer, 1.0) ** 0.5


def usual_rate(layout: FlatLayout, held: Floats, maturity: Floats, boldness: Floats) -> Floats:
    """Softmax spreads a gradient over its classes, and many records calm it. Both allow more.

    But at first a step, and so its mask, must not move a usual record's scores by more than 1.
    """
    model, length = layout.learner, layout.squared_slope
    factor = CLASS_STEP if layout.has_known_slope else NETWORK_STEP
    rate = min(factor * math.sqrt(max(model.outputs / 2, 1) / length), 1 / length)
    rate = NUMBER_STEP / length if model.regression else rate
    calm = lesser(held, layout.batch_size) ** 0.5
    return layout.step * rate * calm * boldness / (1 + maturity / COOLING)


def wrong_step(layout: FlatLayout, rate: Floats, squared_slope: float) -> Floats:
    """The length of the step of a usual record that is wholly wrong."""
    residual = FAR if layout.learner.regression else math.sqrt(min(layout.learner.outputs, 2))
    return rate * math.sqrt(squared_slope) * residual


def mean_gradient(
    layout: FlatLayout, point: Floats, blocks: Sequence[Block]
) -> tuple[Floats, Floats, Floats]:
    """Of the records' loss, without the penalty; and their scores and residuals."""
    records, is_number = blocks[0], layout.learner.regression
    scores, wrong = np.zeros((2, *records.targets.shape), point.dtype)

    def residuals(found: Floats, peer: Peer) -> Any:
        scores[peer], wrong[peer] = found, _residuals(found, records.targets[peer], is_number)
        return wrong[peer] * records.shares[peer]

    return layout.rule.gradient(point, _inputs(blocks)[0], residuals), scores, wrong


def step(
    layout: FlatLayout, point: Floats, anchor: Floats, blocks: Sequence[Block], crowd: Crowd
) -> tuple[Floats, Floats]:
    """What to add to the velocity, and the length of the largest part that one record has in it.

    The gradient is taken at the `point`, and the penalty pulls towards the `anchor`.
    """
    model, records, is_number = layout.rule, blocks[0], layout.learner.regression
    x, squared_lengths = _inputs(blocks)
    gradient, scores, wrong = mean_gradient(layout, point, blocks)
    rate = usual_rate(layout, crowd.records_per_peer, crowd.maturity, crowd.boldness)
    longest = FAR * wrong_step(layout, rate, layout.first_slope)
    usual: Floats | float = layout.units.squared_length
    if only(records.noisy, rate):
        # --epsilon leaves few of a record's values, so each must count for more.
        usual = np.where(records.noisy, records.mean(squared_lengths), usual)[..., None]
        rate *= greater(layout.units.squared_length / usual[..., 0], 1.0)
        if layout.units.is_centered:
            # It shrinks the weights but not the bias, so pull the middle towards no opinion.
            middle = _inputs([replace(block, values=0 * block.values) for block in blocks])[0]
            lean = records.shares * records.noisy[..., None, None] / 2
            gradient += model.gradient(point, middle, lambda found, peer: found * lean[peer])
    length = np.vecdot(gradient, gradient) ** 0.5 + 1e-20

    part = length
    if not layout.has_known_slope:
        # A network's slope changes as it learns, so it is measured, on the record that shows most.
        squares = np.vecdot(wrong, wrong) * (records.shares[..., 0] > 0)
        part = length if records.is_single else model.part(point, x, wrong, squares.argmax(-1))
        planned = (STEEPER * layout.squared_slope * squares.max(axis=-1)) ** 0.5
        rate = rate * lesser((planned + 1e-20) / (part + 1e-20), 1.0)

    # Every record has the same say, whoever holds it.
    rate = lesser(rate * (records.held / crowd.records_per_peer), longest / length)
    # Bolder steps leave the least mask as large as it was.
    penalised, least = rate * crowd.firmness, LEAST_RESIDUAL / crowd.boldness
    if is_number:
        # Least squares overshoots on records that lie far out. A short probe along the gradient
        # shows how far these do, and their scores may move twice as fast as a usual record's.
        if type(layout.learner).training_pass is not Model.training_pass:  # it may have dropout
            scores = model.scores(point, x)
        moved = (model.scores(point + scaled(gradient, 0.1 / length), x) - scores) / 0.1
        rate = lesser(
            rate, 2 * layout.step * NUMBER_STEP / (records.mean(np.vecdot(moved, moved)) + 1e-20)
        )
        # The noisier a number is, the less its records count against the penalty. With --epsilon
        # they may be all noise, and the model then stays near the middle of the typical labels.
        noise = greater(crowd.loss, LEAST_LOSS)
        weight = np.where(records.noisy, (2 * noise) ** 2, lesser(noise, 1.0))
        penalised = rate * weight * crowd.firmness
        least = LEAST_RESIDUAL * lesser(FAR * noise**0.5, 1.0)
    pull = layout.penalty * (penalised / crowd.records).astype(np.float32)[..., None]
    push = (anchor - point) * (pull / (1 + AHEAD * pull))
    push -= scaled(gradient, rate)

    steepness = layout.first_slope / layout.units.squared_length
    parts = greater(np.vecdot(wrong, wrong) * steepness, (least**2).astype(np.float32)[..., None])
    parts *= greater(squared_lengths, usual)
    largest = greater(np.maximum.reduce(parts, -1) ** 0.5, greater(length, part))
    return push, rate * largest / lesser(records.held, layout.batch_size)


def unseen_loss(
    layout: FlatLayout, parameters: Floats, blocks: Sequence[Block], crowd: Crowd
) -> Floats:
    """The records' mean loss, had the model never learned from them.

    Near the optimum, a record has moved its own score by its residual times h / (1 - h w). Here w
    is how sharply its loss bends, and h is x' H^-1 x. The Hessian H is taken for a multiple of the
    identity. Between two classes, the usual w is about 0.7 times the swarm's error.
    """
    records, is_number = blocks[0], layout.learner.regression
    x, squared_lengths = _inputs(blocks)
    scores = layout.rule.scores(parameters, x)
    wrong, w, hessian = _residuals(scores, records.targets, is_number), 1.0, crowd.records
    if not is_number:
        chances = (records.targets + 1) / 2 + wrong
        w = np.vecdot(chances, 1 - chances) / wrong.shape[-1]
        hessian = hessian * (0.7 * greater(crowd.loss, LEAST_LOSS) * min(2 / wrong.shape[-1], 1))
    met = lesser(crowd.maturity / (COOLING / 2), ~records.noisy)
    h = scaled(squared_lengths, met / (hessian + 1))
    bent = h * w  # it counts as a half at most
    moves = wrong * (h / greater(1 - bent, bent))[..., None]
    found = losses(scores + moves, records.targets, is_number)
    return records.mean(np.where(np.isfinite(found), found, 0.0) if is_number else found)


def _inputs(blocks: Sequence[Block]) -> tuple[Any, Any]:
    """The records as a model takes them, and the squared length of each."""
    x = SparseRows(blocks[0].values, blocks[1]) if blocks[1:] else blocks[0].values
    return x, blocks[0].squared_lengths


def _residuals(scores: Floats, targets: Floats, is_number: bool) -> Any:
    """The loss's derivative by each score. A broken label is missing, and teaches nothing."""
    if is_number:
        return np.where(np.isnan(targets), 0, scores - targets)
    if scores.shape[-1] == 1:
        return (np.tanh(scores / 2) - targets) / 2
    return softmax(scores) - (targets + 1) / 2
