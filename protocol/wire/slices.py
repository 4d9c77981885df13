"""Packs one slice of a model into bytes, and checks what comes back."""

import math
import struct
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model.slice import MAX_AGE, MAX_SQUARED_NORM, Slice
from gossip_learning.protocol.per_peer import Flags, Floats, Integers

# Index and age, then bytes: the weights, which of them are not zero, and the optimiser's numbers.
PackedSlice: TypeAlias = tuple[int, int, bytes, bytes, bytes]


class SliceCodec:
    """The shape of a slice's weights does not travel: it follows from the task.

    The optimiser's slices have further fields, which travel as float32.
    """

    def __init__(self, shape: tuple[int, ...], wire_type: str, sparse: bool) -> None:
        self._shape, self._count = shape, math.prod(shape)
        self._type = np.dtype(wire_type)
        self._sparse = sparse
        # Integer weights come after one float32 step for each row of their first axis.
        self._integer = self._type.kind == "i"
        self._steps_size = 4 * shape[0] if self._integer else 0
        self._steps_shape = shape[:1] + (1,) * (len(shape) - 1)
        self._within_a_row = tuple(range(1 - len(shape), 0))
        self._limit = float((np.iinfo if self._integer else np.finfo)(self._type).max)
        self._packed_size = self._steps_size + self._count * self._type.itemsize
        self._bitmap_size = (self._count + 7) // 8
        self.largest = self._packed_size

    def pack(self, index: int, model: Slice) -> PackedSlice:
        return self._joined(index, *self._encoded(model))

    def pack_each(self, index: int, models: Slice) -> list[PackedSlice]:
        return [*map(self._joined, repeat(index), *self._encoded(models))]

    def unpack(self, age: Any, weights: Any, bitmap: Any, own: Any) -> Slice:
        return Slice(age, self._unpack_weights(age, weights, bitmap, own))

    def rounded(self, weights: Floats) -> Floats:
        """The weights as they would arrive."""
        codes, steps = self._coded(weights)
        return codes * steps if self._integer else codes

    def sizes(self, rounded: Floats) -> Integers:
        """How many bytes each peer's weights take."""
        if not self._sparse:
            return np.full(len(rounded), self.largest)
        used = (rounded != 0).reshape(-1, self._count).sum(axis=1, dtype=np.int32)
        saved = (self._count - used) * self._type.itemsize - self._bitmap_size
        return np.where(self._is_worth_a_bitmap(used), self.largest - saved, self.largest)

    def _encoded(self, model: Slice) -> list[Any]:
        """The arithmetic of packing, which works for many peers too: the parts for `_joined`."""
        codes, steps = self._coded(model.weights)
        return [model.age, codes.astype(self._type, copy=False), steps, *model.fields()[2:]]

    def _joined(self, index: int, age: int, codes: Any, steps: Any, *own: Any) -> PackedSlice:
        bitmap = b""
        if self._sparse and self._is_worth_a_bitmap(np.count_nonzero(codes)):
            used = codes.astype(bool)
            codes, bitmap = codes[used], np.packbits(used).tobytes()
        weights = steps.tobytes() + codes.tobytes() if self._integer else codes.tobytes()
        return index, int(age), weights, bitmap, struct.pack(f"<{len(own)}f", *own)

    def _unpack_weights(self, age: Any, packed: Any, bitmap: Any, own: Any) -> Floats:
        if type(age) is not int or not 0 <= age <= MAX_AGE:
            raise DatagramError(Reason.BAD_AGE)
        if not type(packed) is type(bitmap) is type(own) is bytes:
            raise DatagramError(Reason.MALFORMED)
        if bitmap:
            packed = self._with_zeros(packed, bitmap)
        if len(packed) != self._packed_size:
            raise DatagramError(Reason.MALFORMED)
        codes: Floats = np.ndarray(self._shape, self._type, packed, self._steps_size)
        weights = codes.astype(np.float32, copy=False)
        if self._integer:
            weights *= bounded(np.ndarray(self._steps_shape, "<f4", packed), MAX_SQUARED_NORM)
        return bounded(weights, MAX_SQUARED_NORM)

    def _coded(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weights in the wire's precision, and for integers, the steps that they count."""
        if not self._integer:
            return weights.clip(-self._limit, self._limit).astype(self._type), weights
        largest = np.maximum.reduce(abs(weights), self._within_a_row, keepdims=True, initial=1e-28)
        steps = (largest / self._limit).astype("<f4", copy=False)
        codes = weights / steps
        return np.rint(codes, out=codes), steps

    def _is_worth_a_bitmap(self, used: Integers | np.intp) -> Flags | np.bool_:
        return (self._count - used) * self._type.itemsize > self._count // 8 + 2

    def _with_zeros(self, packed: bytes, bitmap: bytes) -> bytes:
        codes = np.zeros(self._count, self._type)
        used = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=self._count).view(bool)
        size = self._steps_size + np.count_nonzero(used) * self._type.itemsize
        if len(bitmap) != self._bitmap_size or len(packed) != size:
            raise DatagramError(Reason.MALFORMED)
        codes[used] = np.frombuffer(packed, self._type, -1, self._steps_size)
        return packed[: self._steps_size] + codes.tobytes()


def bounded(numbers: Floats, limit: float) -> Floats:
    if not np.vdot(numbers, numbers) < limit:  # so that NaN fails too
        raise DatagramError(Reason.BAD_WEIGHTS)
    return numbers
