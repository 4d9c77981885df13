"""Which numbers single precision would round too much, such as Unix times, dates and longitudes.

Only the task and the model decide, and the file holds both anyway. So a type shows no record.
"""

from decimal import Decimal
from typing import Any

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.schema import Label, Number, Vector
from gossip_learning.protocol.task.typical import DEVIATIONS

# Single precision must have so many steps in one standard deviation. With weights up to `STEEP`,
# rounding then moves a probability by about 0.0001 at most.
STEPS_IN_A_DEVIATION, STEEP = 1 << 13, 10.0
# A cut's last digit shows how finely the values are measured. It must have so many steps.
STEPS_IN_A_DIGIT = 16

# A size of values, and a standard deviation among them.
_Spread = tuple[Any, Any]


def input_type(feature: Number | Vector, label: Label, model: Formula, at: slice) -> type:
    """A personal or an earlier model may look more closely at a number than the task says."""
    spreads = [_stated(feature), *((term.center[at], term.scale[at]) for term in model.terms)]
    if feature.cut is not None:
        decimals = -int(Decimal(repr(feature.cut)).normalize().as_tuple().exponent)
        digit = 10.0 ** -max(decimals, 0)
        spreads.append((feature.cut, digit * STEPS_IN_A_DEVIATION / STEPS_IN_A_DIGIT))
    elif model.clip is not None:
        # A model that was carried over to wider units shows its own only by steep weights.
        weights = [model.weights[:, at] / (1.0 if label.classes else _stated(label)[1] or 1.0)]
        weights += [model.hidden.weights[:, at]] if model.hidden else []
        excess = abs(np.vstack(weights) / STEEP).max(axis=0, initial=1)
        spreads.append((abs(model.center[at]) + model.scale[at], model.scale[at] / excess))
    return _type_for(spreads)


def label_type(label: Label, model: Formula) -> type:
    """A predicted number lies around the bias, about as far as the weights reach."""
    bias = sum(term.bias for term in model.terms)
    reach = sum(abs(term.weights).sum() for term in model.terms)
    return np.float32 if label.classes else _type_for([_stated(label), (bias, reach)])


def _stated(number: Number | Vector | Label) -> _Spread:
    low, high = np.array(number.typical or number.range or (0.0, 0.0)).T
    return (low + high) / 2, (high - low) / (2 * DEVIATIONS)


def _type_for(spreads: list[_Spread]) -> type:
    """A deviation of zero asks for nothing."""
    for size, deviation in spreads:
        step = np.spacing(np.abs(size)) * 2**29  # single precision has 29 bits fewer
        if np.any((deviation > 0) & (deviation < STEPS_IN_A_DEVIATION * step)):
            return np.float64
    return np.float32
