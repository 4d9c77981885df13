"""A slice of a `Model`, and how it travels."""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import Floats, Integers
from gossip_learning.protocol.wire.message import PackedSlice, SliceCodec

# A slice moves fast while its largest position is less than so many times its largest velocity.
FAST = 16.0
_NUMBERS = struct.Struct("<3f")


@dataclass(slots=True)
class Share(Slice):
    """A part of the swarm's model. Its `weights` are two rows: the position and the velocity."""

    # How much it counts in a merge. A send halves it and a merge adds it up, as in push-sum.
    mass: Floats
    # How many steps the swarm's records have taken part in, on average.
    maturity: Floats
    # The swarm's running mean of the 0-1 loss or the squared error, in the task's units.
    loss: Floats

    def a_cycle_later(self) -> Self:
        """A repeat counts as a usual message at most, and must not keep the swarm young."""
        return replace(self, mass=np.minimum(self.mass, 1.0), maturity=self.maturity + 1)


class ShareCodec(SliceCodec):
    def __init__(self, parameters: int, wire_type: str) -> None:
        super().__init__((2, parameters), wire_type, sparse=False)
        self.largest += _NUMBERS.size

    def unpack(self, age: Any, packed: Any, bitmap: Any, own: Any) -> Share:
        weights = super().unpack(age, packed, bitmap, own).weights
        if len(own) != _NUMBERS.size:
            raise DatagramError(Reason.MALFORMED)
        mass, maturity, loss = _NUMBERS.unpack(own)
        if not (mass > 0 and maturity >= 0 and math.isfinite(mass + maturity + loss)):
            raise DatagramError(Reason.BAD_WEIGHTS)
        return Share(age, weights, mass, maturity, loss)


class CoarseCodec(ShareCodec):
    """8 bits a number, or 4 while the model moves so fast that finer ones would be lost on it.

    The sender keeps what rounding takes off, as it does a mask.
    """

    def unpack(self, age: Any, packed: Any, bitmap: Any, own: Any) -> Share:
        if type(packed) is bytes and len(packed) == self._steps_size + self._shape[1]:
            pairs = np.frombuffer(packed, np.int8, offset=self._steps_size)
            packed = packed[: self._steps_size] + bytes(pairs >> 4) + bytes(pairs << 4 >> 4)
        return super().unpack(age, packed, bitmap, own)

    def sizes(self, rounded: Floats) -> Integers:
        is_coarse = self._highest_code(abs(rounded).max(-1, keepdims=True)).ravel() == 7
        return np.where(is_coarse, self.largest - self._shape[1], self.largest)

    def _highest_code(self, largest: Floats) -> Floats:
        is_fast = largest[..., :1, :] <= FAST * largest[..., 1:, :]
        return np.where(is_fast, np.float32(7), np.float32(self._limit))

    def _joined(self, index: int, age: int, codes: Any, steps: Any, *own: Any) -> PackedSlice:
        pairs = codes[0] << 4 | codes[1] & 15 if abs(codes).max() <= 7 else codes
        return super()._joined(index, age, pairs, steps, *own)
