"""Packs one slice of a model into bytes, and checks what comes back."""

from typing import Any

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model import MAX_AGE, Floats, Scaling, Slice, is_sound

# Centers travel as float32 unless that would move one by more than this share of its scale.
CENTER_TOLERANCE = 1e-3
# Bounds the sums of squared centers and scales, leaving each within float32.
MAX_SQUARED_SCALING = 1e70


class SliceCodec:
    """The packed form is (age, weights, mask, scaling). Its shapes follow from the task."""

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
        self.max_size = self._steps_size + self._count * self._type.itemsize + 12 * self._scaled

    def pack(self, model: Slice) -> tuple[int, bytes, bytes, bytes]:
        steps, codes = self._quantise(model.weights)
        mask = b""
        if self._sparse:
            zeros = self._count - int(np.count_nonzero(codes))
            if zeros * self._type.itemsize > self._count // 8 + 2:
                used = codes != 0
                mask, codes = np.packbits(used).tobytes(), codes[used]
        scaling = _pack_scaling(model.scaling) if model.scaling else b""
        return model.age, steps + codes.tobytes(), mask, scaling

    def unpack(self, age: Any, packed: Any, mask: Any, scaling: Any) -> Slice:
        if type(age) is not int or not 0 <= age <= MAX_AGE:
            raise DatagramError(Reason.BAD_AGE)
        if not type(packed) is type(mask) is type(scaling) is bytes:
            raise DatagramError(Reason.MALFORMED)
        try:
            weights = self._unpack_weights(packed, mask)
        except ValueError:
            raise DatagramError(Reason.MALFORMED) from None
        if not is_sound(weights):
            raise DatagramError(Reason.BAD_WEIGHTS)
        return Slice(age, weights, self._unpack_scaling(scaling) if self._scaled else None)

    def _quantise(self, weights: Floats) -> tuple[bytes, Any]:
        if not self._integer:
            if self._type.itemsize < 4 and np.vdot(weights, weights) > self._largest**2:
                weights = np.clip(weights, -self._largest, self._largest)
            return b"", weights.astype(self._type, copy=False)
        rows = weights.reshape(len(weights), -1)
        steps = np.maximum.reduce(np.abs(rows), axis=1, keepdims=True) / self._largest + 1e-30
        return steps.astype("<f4").tobytes(), np.rint(rows / steps).astype(self._type)

    def _unpack_weights(self, packed: bytes, mask: bytes) -> Floats:
        """Raises ValueError, through numpy, if a length is not the one that the shape needs."""
        codes = np.frombuffer(packed, self._type, -1, self._steps_size)
        if mask:
            used = np.unpackbits(np.frombuffer(mask, np.uint8), count=self._count).view(bool)
            if len(mask) != (self._count + 7) // 8 or np.count_nonzero(used) != len(codes):
                raise ValueError
            weights = np.zeros(self._count, np.float32)
            weights[used] = codes
        else:
            weights = codes.astype(np.float32)
        if self._integer:
            steps = np.frombuffer(packed, "<f4", self._shape[0])
            if not is_sound(steps):
                raise DatagramError(Reason.BAD_WEIGHTS)
            weights = weights.reshape(len(steps), -1) * steps[:, None]
        return weights.reshape(self._shape)

    def _unpack_scaling(self, packed: bytes) -> Scaling:
        n = self._scaled
        if len(packed) not in (8 * n, 12 * n):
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


def _pack_scaling(scaling: Scaling) -> bytes:
    center = scaling.center.astype("<f4")
    if np.count_nonzero(np.abs(center - scaling.center) > np.abs(scaling.scale) * CENTER_TOLERANCE):
        center = scaling.center.astype("<f8")
    return scaling.scale.astype("<f4").tobytes() + center.tobytes()
