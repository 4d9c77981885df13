"""What `auto` does only for a number to predict.

The label is scaled like a column, and is the last one of each slice's scaling. A class survives a
small change of scale. A number with a long tail does not, so its weights follow their scaling.
"""

import numpy as np

from gossip_learning.protocol.learners.auto.descent import Prior
from gossip_learning.protocol.learners.auto.scaling import Scaling
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import Floats, PerPeer, along, maximum, plain

# In deviations. A number often lies in the tail, so a value counts in full, unless it is so far out
# that it must be broken.
REACH = 1000.0
# Variances are pooled where two scales are within this factor. Their geometric mean would be far
# too small for a rare flag, whose weight would then swing ever wider.
POOLED_WITHIN = 100.0
# To make up for a change of scale, a weight grows to this size, or if it is larger, by this factor.
# With more, the weights would keep the error of a scale that a broken value had inflated.
MAX_RESCALED = 1.2
MAX_GROWTH = 1.1
# A prediction is wild if it is this many deviations further from the label than the mean is.
WILD_ERROR = 2.0
# With --epsilon, the model is pulled towards always answering the middle of the label's public
# range, as if that were known to be right within this share of the range.
PRIOR_SPREAD = 0.05


def label_scaling(known: Scaling, span: Span) -> tuple[Floats, Floats]:
    """A slice adds score * scale + center to a prediction. Only the first adds a center."""
    return known.center[..., -1:] * span.is_first, np.maximum(known.scale[..., -1:], 0.0)


def in_deviations(values: Floats, known: Scaling, span: Span) -> Floats:
    """The score at which the slice adds each of these, by (record, 1), to a prediction."""
    center, scale = label_scaling(known, span)
    return (values - center[..., None]) / np.where(scale > 0, scale, np.inf)[..., None]


def rescaled(weights: Floats, old: Scaling, new: Scaling, span: Span) -> Floats:
    """Weights that predict under the new scaling what these did under the old.

    The velocity follows only the label's scale. A record both pushes it and moves the centers
    towards itself, so following those would push the bias the wrong way, in a wide table wildly.
    """
    scaled = (old.scale > 0) & (new.scale > 0)
    unit = np.where(scaled, new.scale, np.inf)
    shrink = np.where(scaled, old.scale / unit, 1.0)
    shift, columns = (new.center - old.center) / unit, shrink.shape[-1] - 1
    weights = weights.copy()
    position = weights[..., 0, 0, :]
    moved = position * shrink[..., -1:]
    moved[..., :columns] = bounded(moved[..., :columns] / shrink[..., :-1], position[..., :columns])
    offset = np.vecdot(moved[..., :columns], shift[..., :-1]) - shift[..., -1] * span.is_first
    moved[..., -1] += offset / span.bias_input
    position[:] = bounded(moved, position, span.bias_input)
    velocity = weights[..., 1:, 0, :]
    velocity[:] = bounded(velocity * shrink[..., -1:, None], velocity)
    return weights


def bounded(moved: Floats, before: Floats, unit: float = 1.0) -> Floats:
    """Weights after a change of scale. `unit` is the usual size of their columns' values."""
    limit = np.maximum(abs(before) * MAX_GROWTH, MAX_RESCALED / unit)
    return moved.clip(-limit, limit)


def limit_errors(
    inputs: Block, scores: Floats, wanted: Floats, known: Scaling
) -> tuple[Block, PerPeer]:
    """The records with the `wanted` scores as targets, and how much of its model the peer keeps.

    A record that is predicted wildly pulls no harder than if it were just short of that. If the
    swarm is worse than the mean too, the model has diverged, and none of it is kept if half the
    records are wild. Gradients alone would take thousands of cycles to mend it.
    """
    limit = abs(inputs.targets) + WILD_ERROR
    wild = inputs.mean((abs(wanted - scores) > limit)[..., 0])
    kept = maximum(1 - 2 * wild * (inputs.swarm_error > plain(known.scale[..., -1])), 0.0)
    scores = scores * along(kept, scores)
    targets = scores + (wanted - scores).clip(-limit, limit).astype(np.float32)
    targets[abs(inputs.targets) >= REACH] = np.nan
    inputs = inputs.with_values(inputs.values, targets)
    inputs.rest = 0  # the wanted scores leave it out already
    return inputs, kept


def prior(label_range: tuple[float, float], known: Scaling, block: Block) -> Prior:
    """For randomised labels. The further their noise has spread them, the less they count."""
    (low, high), span = label_range, block.span
    middle = in_deviations(np.array((low + high) / 2), known, span)[..., 0, 0]
    records = (label_scaling(known, span)[1][..., 0] / (PRIOR_SPREAD * (high - low) or np.inf)) ** 2
    return Prior(plain(middle) * span.is_first / span.bias_input, plain(records) * block.noisy)
