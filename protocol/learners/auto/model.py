"""What a slice of `auto` holds beside its weights, and how that travels and is stored."""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.learners.auto.scaling import Scaling
from gossip_learning.protocol.learners.auto.weighting import (
    HORIZON,
    MIN_PUSH_SUM,
    Weighting,
    from_age,
)
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import Floats, Integers, PerPeer, count
from gossip_learning.protocol.wire.slices import SliceCodec, bounded

# Centers travel as float32 unless that would move one by more than this share of its scale.
CENTER_TOLERANCE = 1e-3
# Bounds the sums of squared centers and scales, leaving each within float32.
MAX_SQUARED_SCALING = 1e70
# A weighting travels as log2(1 + mass), the maturity and the push-sum weight, in these units.
_WEIGHTING = struct.Struct("<3H")
_MASS_UNITS, _MATURITY_UNITS, _PUSH_SUM_UNITS = 2048, 256, 1 << 14


@dataclass(slots=True)
class AutoSlice(Slice):
    """Its weights are by (position or velocity, output, column), and the bias comes last.

    A snapshot in the model cache has only the position, and no weighting.
    """

    # Of its own dense columns and then of a number to predict, if it has either.
    scaling: Scaling | None
    weighting: Any = None

    def weighted(self, weighting: Weighting | None) -> "AutoSlice":
        return AutoSlice(self.age, self.weights, self.scaling, weighting)


class AutoCodec(SliceCodec):
    def __init__(self, first: AutoSlice, wire_type: str, sparse: bool) -> None:
        super().__init__(first.weights.shape, wire_type, sparse)
        self._scaled = first.scaling.center.size if first.scaling else 0
        self.cut_size += 12 * self._scaled
        self.largest = self.cut_size + _WEIGHTING.size

    def unpack(self, age: Any, weights: Any, mask: Any, own: Any, more: Any = None) -> AutoSlice:
        weights = self._unpack_weights(age, weights, mask, own)
        scaling = _unpack_scaling(own, self._scaled) if self._scaled else None
        # The first release sends no weighting, and lets any further field pass.
        if type(more) is not bytes or len(more) != _WEIGHTING.size:
            return AutoSlice(age, weights, scaling, from_age(age))
        mass, maturity, push_sum = _WEIGHTING.unpack(more)
        maturity = min(maturity / _MATURITY_UNITS, HORIZON)
        push_sum = max(push_sum / _PUSH_SUM_UNITS, MIN_PUSH_SUM)
        weighting = Weighting(2 ** (mass / _MASS_UNITS) - 1, maturity, push_sum)
        return AutoSlice(age, weights, scaling, weighting)

    def as_received(self, models: AutoSlice) -> tuple[AutoSlice, list[Integers]]:
        """The weighting loses too little to matter, and is passed on as it is."""
        arrived, lengths = super().as_received(models)
        scaling = None
        if known := models.scaling:
            narrow, is_coarse = _narrowed(known)
            scaling = Scaling(narrow.astype(float), known.scale.astype("<f4").astype(float))
            scaling.center[is_coarse] = known.center[is_coarse]
            lengths[-1] = (8 + 4 * is_coarse) * self._scaled
        lengths.append(np.full(len(models.age), _WEIGHTING.size))
        return AutoSlice(models.age, arrived.weights, scaling, models.weighting), lengths

    def to_store(self, model: AutoSlice) -> tuple[bytes, list[float]]:
        scaling = np.array(model.scaling.fields() if model.scaling else (), "<f8")
        return scaling.tobytes(), model.weighting.fields() if model.weighting else []

    def from_store(self, age: int, weights: Floats, own: bytes, more: list[float] | None) -> Slice:
        """The first release stored no weighting."""
        scaling = Scaling(*np.frombuffer(own, "<f8").reshape(2, -1)) if own else None
        weighting = None if more is None else Weighting(*more) if more else from_age(age)
        return AutoSlice(age, weights, scaling, weighting)

    def _encoded(self, model: AutoSlice) -> list[Any]:
        parts = [*super()._encoded(model), *model.weighting.fields()]
        if known := model.scaling:
            parts += [known.scale.astype("<f4"), *_narrowed(known), known.center]
        return parts

    def _own_fields(self, *parts: Any) -> tuple[bytes, ...]:
        mass, maturity, push_sum = parts[:3]
        scaling = b""
        if self._scaled:
            scale, narrow, is_coarse, center = parts[3:]
            scaling = scale.tobytes() + (center.astype("<f8") if is_coarse else narrow).tobytes()
        mass = min(round(math.log2(1 + mass) * _MASS_UNITS), 0xFFFF)
        push_sum = min(round(push_sum * _PUSH_SUM_UNITS), 0xFFFF)
        return scaling, _WEIGHTING.pack(mass, round(maturity * _MATURITY_UNITS), push_sum)


def _narrowed(scaling: Scaling) -> tuple[Floats, PerPeer]:
    """The centers as float32, and whether that is too coarse."""
    center = scaling.center.astype("<f4")
    too_far = abs(center.astype(float) - scaling.center) > abs(scaling.scale) * CENTER_TOLERANCE
    return center, count(too_far) > 0


def _unpack_scaling(packed: bytes, n: int) -> Scaling:
    if len(packed) not in (8 * n, 12 * n):
        raise DatagramError(Reason.MALFORMED)
    narrow = np.frombuffer(packed, "<f4", 2 * n if len(packed) == 8 * n else n)
    if count(np.isnan(narrow)):  # widening a signalling NaN would warn
        raise DatagramError(Reason.BAD_WEIGHTS)
    numbers = narrow.astype(float)
    if len(narrow) == n:
        numbers = np.append(numbers, np.frombuffer(packed, "<f8", n, 4 * n))
    bounded(numbers, MAX_SQUARED_SCALING)
    return Scaling(numbers[n:], numbers[:n])
