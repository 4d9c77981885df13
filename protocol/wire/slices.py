"""Packs one slice of a model into bytes, and checks what comes back."""

import math
import struct
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.learning import standing
from gossip_learning.protocol.learning.model import (
    MAX_AGE,
    MAX_SQUARED_NORM,
    Flags,
    Floats,
    Integers,
    Scaling,
    Slice,
)

# Index and age, then bytes: weights, mask, scaling and, if the learner has one, standing.
PackedSlice: TypeAlias = tuple[int, int, *tuple[bytes, ...]]

# Centers travel as float32 unless that would move one by more than this share of its scale.
CENTER_TOLERANCE = 1e-3
# Bounds the sums of squared centers and scales, leaving each within float32.
MAX_SQUARED_SCALING = 1e70
# A standing travels as log2(1 + mass), the maturity and the stake, in these units.
_STANDING = struct.Struct("<3H")
_MASS_UNITS, _MATURITY_UNITS, _STAKE_UNITS = 2048, 256, 1 << 14
_NO_STEPS: Floats = np.empty(0)


class SliceCodec:
    """The shapes of a slice's arrays do not travel: they follow from the task."""

    def __init__(self, template: Slice, wire_type: str, sparse: bool) -> None:
        self._shape = template.weights.shape
        self._count = template.weights.size
        self._scaled = template.scaling.center.size if template.scaling else 0
        self._has_standing = template.standing is not None
        self._type = np.dtype(wire_type)
        self._sparse = sparse
        # Integer weights come after one float32 step for each row of a model's first axis.
        self._integer = self._type.kind == "i"
        self._steps_size = 4 * self._shape[1] if self._integer else 0
        self._steps_shape = self._shape[:2] + (1,) * (len(self._shape) - 2)
        self._largest = float((np.iinfo if self._integer else np.finfo)(self._type).max)
        self._packed_size = self._steps_size + self._count * self._type.itemsize
        self._mask_size = (self._count + 7) // 8
        # Without the standing, for this decides where slices are cut, and that must never change.
        self.max_size = self._packed_size + 12 * self._scaled
        self.largest = self.max_size + self._has_standing * _STANDING.size

    def pack(self, index: int, models: Slice) -> list[PackedSlice]:
        """Without the standing; see `with_standing`."""
        codes, steps = self._coded(models.weights)
        codes = codes.astype(self._type, copy=False).reshape(len(models), -1)
        weights = _each_row(codes)
        masks, scalings = [b""] * len(models), [b""] * len(models)
        if self._sparse:
            used = codes != 0
            bits = _each_row(np.packbits(used, axis=1))
            for row in np.flatnonzero(self._is_worth_masking(used.sum(axis=1))).tolist():
                weights[row], masks[row] = codes[row][used[row]].tobytes(), bits[row]
        if self._integer:
            weights = list(map(bytes.__add__, _each_row(steps), weights))
        if models.scaling:
            scale, (center, precise) = models.scaling.scale.astype("<f4"), _narrowed(models.scaling)
            scalings = _each_row(np.hstack([scale, center]))
            for row in np.flatnonzero(precise).tolist():
                exact = models.scaling.center[row].astype("<f8")
                scalings[row] = scale[row].tobytes() + exact.tobytes()
        return list(zip(repeat(index), models.age.tolist(), weights, masks, scalings))

    def unpack(self, age: Any, packed: Any, mask: Any, scaling: Any, stands: Any = None) -> Slice:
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
            weights *= _bounded(np.ndarray(self._steps_shape, "<f4", packed), MAX_SQUARED_NORM)
        return Slice(
            np.array([age], np.int64),
            _bounded(weights, MAX_SQUARED_NORM),
            _unpack_scaling(scaling, self._scaled) if self._scaled else None,
            _unpack_standing(stands, age) if self._has_standing else None,
        )

    def as_received(self, models: Slice) -> tuple[Slice, Integers]:
        """What packing and unpacking would make of each row, and its byte strings' lengths.

        The standing loses too little to matter, and is passed on as it is.
        """
        codes, steps = self._coded(models.weights)
        lengths = np.zeros((3 + self._has_standing, len(models)), np.intp)
        lengths[0] = self._packed_size
        if self._sparse:
            used = (codes != 0).reshape(len(codes), -1).sum(axis=1, dtype=np.int32)
            masked = self._is_worth_masking(used)
            lengths[0] -= masked * (self._count - used) * self._type.itemsize
            lengths[1] = masked * self._mask_size
        weights, scaling = codes.astype(np.float32, copy=False), None
        if self._integer:
            weights *= steps
        if models.scaling:
            narrow, precise = _narrowed(models.scaling)
            center, scale = narrow.astype(float), models.scaling.scale.astype("<f4").astype(float)
            center[precise] = models.scaling.center[precise]
            scaling, lengths[2] = Scaling(center, scale), (8 + 4 * precise) * self._scaled
        lengths[3:] = _STANDING.size
        return Slice(models.age, weights, scaling, models.standing), lengths

    def _coded(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weights in the wire's precision, and the steps of which they count multiples."""
        if not self._integer:
            return weights.clip(-self._largest, self._largest).astype(self._type), _NO_STEPS
        largest = np.abs(weights).max(axis=tuple(range(2, weights.ndim)), keepdims=True)
        steps = (largest / self._largest + 1e-30).astype("<f4")
        codes = weights / steps
        return np.rint(codes, out=codes), steps

    def _is_worth_masking(self, used: Integers) -> Flags:
        return (self._count - used) * self._type.itemsize > self._count // 8 + 2

    def _with_zeros(self, packed: bytes, mask: bytes) -> bytes:
        codes = np.zeros(self._count, self._type)
        used = np.unpackbits(np.frombuffer(mask, np.uint8), count=self._count).view(bool)
        size = self._steps_size + np.count_nonzero(used) * self._type.itemsize
        if len(mask) != self._mask_size or len(packed) != size:
            raise DatagramError(Reason.MALFORMED)
        codes[used] = np.frombuffer(packed, self._type, -1, self._steps_size)
        return packed[: self._steps_size] + codes.tobytes()


def _each_row(numbers: NDArray[Any]) -> list[bytes]:
    return [row.tobytes() for row in numbers]


def _narrowed(scaling: Scaling) -> tuple[Floats, Flags]:
    """The centers as float32, and the rows for which that is too coarse."""
    center = scaling.center.astype("<f4")
    too_far = abs(center - scaling.center) > abs(scaling.scale) * CENTER_TOLERANCE
    return center, too_far.any(axis=1)


def _unpack_scaling(packed: bytes, n: int) -> Scaling:
    if len(packed) not in (8 * n, 12 * n):
        raise DatagramError(Reason.MALFORMED)
    scale: Floats = np.ndarray((1, n), "<f4", packed)
    center: Floats = np.ndarray((1, n), "<f4" if len(packed) == 8 * n else "<f8", packed, 4 * n)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN would warn
        center, scale = center.astype(np.float64), scale.astype(np.float64)
    return Scaling(_bounded(center, MAX_SQUARED_SCALING), _bounded(scale, MAX_SQUARED_SCALING))


def with_standing(packed: PackedSlice, stands: Floats) -> PackedSlice:
    mass, maturity, stake = stands.tolist()
    mass = min(round(math.log2(1 + mass) * _MASS_UNITS), 0xFFFF)
    stake = min(round(stake * _STAKE_UNITS), 0xFFFF)
    return *packed, _STANDING.pack(mass, round(maturity * _MATURITY_UNITS), stake)


def _unpack_standing(packed: Any, age: int) -> Floats:
    """The first release sends none, and lets any further field pass."""
    if type(packed) is not bytes or len(packed) != _STANDING.size:
        return standing.from_age(np.array([age]))
    mass, maturity, stake = _STANDING.unpack(packed)
    maturity = min(maturity / _MATURITY_UNITS, standing.HORIZON)
    stake = max(stake / _STAKE_UNITS, standing.MIN_STAKE)
    return np.array([[2 ** (mass / _MASS_UNITS) - 1, maturity, stake]])


def _bounded(numbers: Floats, limit: float) -> Floats:
    if not np.vdot(numbers, numbers) < limit:  # so that NaN fails too
        raise DatagramError(Reason.BAD_WEIGHTS)
    return numbers
