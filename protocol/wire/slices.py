"""Packs one slice of a model into bytes, and checks what comes back."""

from typing import Any, TypeAlias

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    Floats,
    Scaling,
    Slice,
    constant,
    is_sound,
)

# Index, age, weights, mask and scaling.
PackedSlice: TypeAlias = tuple[int, int, bytes, bytes, bytes]

# Centers travel as float32 unless that would move one by more than this share of its scale.
CENTER_TOLERANCE = 1e-3
# A center within this many scales of zero is sure to stay within the tolerance.
_SAFE_RATIO = constant(CENTER_TOLERANCE * 2**24, np.float64)
# Bounds the sums of squared centers and scales, leaving each within float32.
MAX_SQUARED_SCALING = 1e70


class SliceCodec:
    """The shapes of a slice's arrays do not travel: they follow from the task."""

    def __init__(self, template: Slice, wire_type: str, sparse: bool) -> None:
        self._shape = template.weights.shape
        self._count = template.weights.size
        self._scaled = len(template.scaling.center) if template.scaling else 0
        self._type = np.dtype(wire_type)
        self._sparse = sparse
        # Integer weights come after one float32 step for each row of the first axis.
        self._integer = self._type.kind == "i"
        self._steps_size = 4 * self._shape[0] if self._integer else 0
        self._largest = float((np.iinfo if self._integer else np.finfo)(self._type).max)
        self._steps_shape = (self._shape[0],) + (1,) * (len(self._shape) - 1)
        self._narrow = self._type.itemsize < 4
        self._packed_size = self._steps_size + self._count * self._type.itemsize
        self.max_size = self._packed_size + 12 * self._scaled

    def pack(self, index: int, model: Slice) -> PackedSlice:
        weights, steps = model.weights, b""
        if self._integer:
            weights, steps = self._in_steps(weights)
        elif self._narrow and np.vdot(weights, weights) > self._largest**2:
            weights = np.clip(weights, -self._largest, self._largest)
        codes = weights.astype(self._type, copy=False)
        packed, mask = self._without_zeros(codes) if self._sparse else (codes.tobytes(), b"")
        scaling = _pack_scaling(model.scaling) if model.scaling else b""
        return index, model.age, steps + packed, mask, scaling

    def unpack(self, age: Any, packed: Any, mask: Any, scaling: Any) -> Slice:
        if type(age) is not int or not 0 <= age <= MAX_AGE:
            raise DatagramError(Reason.BAD_AGE)
        if not type(packed) is type(mask) is type(scaling) is bytes:
            raise DatagramError(Reason.MALFORMED)
        if mask:
            packed = self._with_zeros(packed, mask)
        if len(packed) != self._packed_size:
            raise DatagramError(Reason.MALFORMED)
        codes: Floats = np.ndarray(self._shape, self._type, packed, self._steps_size)
        weights = codes.astype(np.float32, copy=False)
        if self._integer:
            steps: Floats = np.ndarray(self._steps_shape, "<f4", packed)
            if not is_sound(steps):
                raise DatagramError(Reason.BAD_WEIGHTS)
            weights *= steps
        if not is_sound(weights):
            raise DatagramError(Reason.BAD_WEIGHTS)
        return Slice(age, weights, _unpack_scaling(scaling, self._scaled) if self._scaled else None)

    def _in_steps(self, weights: Floats) -> tuple[Floats, bytes]:
        rows = weights.reshape(len(weights), -1)
        steps = np.maximum.reduce(np.abs(rows), axis=1, keepdims=True) / self._largest + 1e-30
        return np.rint(rows / steps), steps.astype("<f4").tobytes()

    def _without_zeros(self, codes: Any) -> tuple[bytes, bytes]:
        """The codes and their mask, which is empty unless it saves more than it takes."""
        zeros = codes.size - int(np.count_nonzero(codes))
        if zeros * self._type.itemsize <= codes.size // 8 + 2:
            return codes.tobytes(), b""
        used = codes != 0
        return codes[used].tobytes(), np.packbits(used).tobytes()

    def _with_zeros(self, packed: bytes, mask: bytes) -> bytes:
        codes = np.zeros(self._count, self._type)
        used = np.unpackbits(np.frombuffer(mask, np.uint8), count=self._count).view(bool)
        size = self._steps_size + np.count_nonzero(used) * self._type.itemsize
        if len(mask) != (self._count + 7) // 8 or len(packed) != size:
            raise DatagramError(Reason.MALFORMED)
        codes[used] = np.frombuffer(packed, self._type, -1, self._steps_size)
        return packed[: self._steps_size] + codes.tobytes()


def _pack_scaling(scaling: Scaling) -> bytes:
    center = scaling.center.astype("<f4")
    if np.count_nonzero(abs(scaling.center) > scaling.scale * _SAFE_RATIO):
        error = abs(center - scaling.center)
        if np.count_nonzero(error > abs(scaling.scale) * CENTER_TOLERANCE):
            center = scaling.center.astype("<f8")
    return scaling.scale.astype("<f4").tobytes() + center.tobytes()


def _unpack_scaling(packed: bytes, n: int) -> Scaling:
    if len(packed) == 8 * n:
        both: Floats = np.ndarray((2, n), "<f4", packed)
        if is_sound(both):
            both = both.astype(np.float64)
            return Scaling(both[1], both[0])
    elif len(packed) != 12 * n:
        raise DatagramError(Reason.MALFORMED)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN would warn
        scale = np.frombuffer(packed, "<f4", n).astype(np.float64)
        center_type = "<f4" if len(packed) == 8 * n else "<f8"
        center = np.frombuffer(packed, center_type, n, 4 * n).astype(np.float64)
    if not (
        np.vdot(scale, scale) < MAX_SQUARED_SCALING
        and np.vdot(center, center) < MAX_SQUARED_SCALING
    ):
        raise DatagramError(Reason.BAD_WEIGHTS)
    return Scaling(center, scale)
