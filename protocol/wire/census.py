"""Packs rows of a census: each number in three big-endian bytes, without the empty entries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.census import HEAD_SIZE, ROW_SIZE
from gossip_learning.protocol.learning.model import Integers

NUMBER_SIZE = 3
_SIZES = range(NUMBER_SIZE * HEAD_SIZE, NUMBER_SIZE * ROW_SIZE + 1, NUMBER_SIZE)


def sizes(rows: Integers) -> Integers:
    lengths: Integers = NUMBER_SIZE * (HEAD_SIZE + np.count_nonzero(rows[:, HEAD_SIZE:], axis=1))
    return lengths


def pack(row: Integers) -> bytes:
    octets = bytearray(row.astype(">u4"))
    del octets[::4]
    used = -(-len(octets.rstrip(b"\0")) // NUMBER_SIZE)
    return bytes(octets[: NUMBER_SIZE * max(used, HEAD_SIZE)])


def is_census(field: Any) -> bool:
    """Any numbers make one. Anything else is ignored, as the first release ignores this field."""
    return type(field) is bytes and len(field) in _SIZES


def unpack(packed: Sequence[bytes]) -> Integers:
    octets = np.frombuffer(b"".join(each.ljust(_SIZES[-1], b"\0") for each in packed), np.uint8)
    rows: Integers = octets.reshape(-1, ROW_SIZE, NUMBER_SIZE) @ np.array([1 << 16, 1 << 8, 1])
    return rows
