"""A short cut for the commonest records: nothing but numbers, with none missing.

It gives the same rows as the encoder's careful path, and leaves every doubtful case to that.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from gossip_learning.protocol.learning.model import Floats
from gossip_learning.protocol.task.schema import Number, Task, Vector
from gossip_learning.protocol.task.spellings import MAX_VALUE

MAX_WIDTH = 4096
_MAX_SQUARE = MAX_VALUE**2


class NumericShortcut:
    def __init__(self, names: Iterable[str], absent: float | None, wrapper: str | None) -> None:
        """`wrapper` is the name under which a record may hold all the numbers."""
        self._blank = dict.fromkeys(names, absent)
        self._wrapper = wrapper
        self._pack = struct.Struct(f"{len(self._blank)}d").pack

    @classmethod
    def of(cls, task: Task) -> Self | None:
        if all(isinstance(feature, Number) for feature in task.features):
            return cls((feature.name for feature in task.features), None, None)
        match task.features:
            case [Vector(keep=None, name=name, first=first, size=size)] if size <= MAX_WIDTH:
                return cls(map(str, range(first, first + size)), 0.0, name)
        return None

    def read(self, instances: Sequence[object]) -> Floats | None:
        try:
            packed = bytearray().join(map(self._row, instances))
        except (struct.error, OverflowError):  # not numbers, or not one for each column
            return None
        numbers = np.ndarray((len(instances), len(self._blank)), np.float64, packed)
        return numbers if np.vdot(numbers, numbers) < _MAX_SQUARE else None

    def _row(self, features: object) -> bytes:
        if type(features) is dict and len(features) == 1 and self._wrapper:
            features = features.get(self._wrapper, features)
        if type(features) is dict:
            return self._pack(*(self._blank | features).values())
        return self._pack(*(features if type(features) is list else ()))
