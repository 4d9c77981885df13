"""Packs what a peer passes on of the swarm's error: three float32."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.error_estimate import WEIGHT
from gossip_learning.protocol.learning.model import Floats

_REPORT = struct.Struct("<3f")
SIZE = _REPORT.size
_LARGEST = float(np.finfo(np.float32).max)


def pack(report: Floats) -> bytes:
    """Empty for a report without weight."""
    numbers = report.tolist()
    return _REPORT.pack(*[min(n, _LARGEST) for n in numbers]) if numbers[WEIGHT] else b""


def is_report(field: Any) -> bool:
    """Anything else is ignored, as earlier releases ignore this field."""
    if type(field) is not bytes or len(field) != SIZE:
        return False
    return all(0 <= number < math.inf for number in _REPORT.unpack(field))


def unpack(packed: Sequence[bytes]) -> Floats:
    return np.frombuffer(b"".join(packed), "<f4").reshape(len(packed), -1).astype(float)
