"""Which numbers single precision would round too much, such as Unix times, dates and longitudes.

Only the task and the model decide, and the file holds both anyway. So a type shows no record.
"""

from decimal import Decimal
from typing import Any

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.schema import Label, Number, Vector
from gossip_learning.protocol.task.typical import DEVIATIONS

# Single precision must have so many steps in one standard deviation. Rounding then moves a
# probability by about 0.0001 at most.
STEPS_IN_A_DEVIATION = 1 << 13
# A cut's last digit shows how finely the values are measured. It must have so many steps.
STEPS_IN_A_DIGIT = 16


def input_type(feature: Number | Vector, model: Formula, columns: slice) -> type:
    """A personal or an earlier model has centers and scales other than the task's."""
    spreads = [(term.center[columns], term.scale[columns]) for term in model.terms]
    if feature.cut is not None:
        decimals = max(-int(Decimal(repr(feature.cut)).normalize().as_tuple().exponent), 0)
        if _is_coarse(feature.cut, 10.0**-decimals, STEPS_IN_A_DIGIT):
            return np.float64
    return _type_for(feature, spreads)


def label_type(label: Label, model: Formula) -> type:
    """A predicted number lies around the bias, about as far as the weights reach."""
    bias = sum(term.bias for term in model.terms)
    reach = sum(abs(term.weights).sum() for term in model.terms)
    return np.float32 if label.classes else _type_for(label, [(bias, reach)])


def _type_for(number: Number | Vector | Label, spreads: list[tuple[Any, Any]]) -> type:
    """`spreads` are pairs of a center and a standard deviation."""
    if bounds := number.typical or number.range:
        low, high = np.array(bounds).T
        spreads = [*spreads, ((low + high) / 2, (high - low) / (2 * DEVIATIONS))]
    is_coarse = any(_is_coarse(*spread, STEPS_IN_A_DEVIATION) for spread in spreads)
    return np.float64 if is_coarse else np.float32


def _is_coarse(center: Any, width: Any, steps: int) -> bool:
    """Whether single precision has fewer `steps` in `width`. A width of zero needs none."""
    step = np.spacing(np.abs(center)) * 2**29  # single precision has 29 bits fewer
    return bool(np.any((width > 0) & (width < steps * step)))
