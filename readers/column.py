"""A column's cells, packed: as Python objects they would take twenty times the room."""

import math
import random
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

import msgpack

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.cells import is_marker

SAMPLE = 400


def pack(value: Any) -> bytes:
    """What JSON has no form for, such as a date, becomes its text."""
    try:
        return msgpack.packb(value, default=str, unicode_errors="surrogatepass")
    except ValueError:
        raise InputError("it is nested too deeply") from None


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, unicode_errors="surrogatepass")


class Column:
    def __init__(self) -> None:
        self._batches: list[bytes] = []
        self.length = 0
        self.size = 0

    def extend(self, cells: Sequence[Any]) -> None:
        self._batches.append(pack(cells))
        self.length += len(cells)
        self.size += len(self._batches[-1])

    def batches(self) -> Iterator[list[Any]]:
        return map(unpack, self._batches)

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self.batches())

    @cached_property
    def sample(self) -> list[Any]:
        """Some cells that hold a value, drawn from all over the column."""
        rng, share = random.Random(0), min(SAMPLE / max(self.length, 1), 1)
        drawn = (rng.sample(batch, math.ceil(share * len(batch))) for batch in self.batches())
        cells = [cell for cell in chain.from_iterable(drawn) if not is_marker(cell)]
        if len(cells) < SAMPLE / 10 and share < 1:
            cells = list(islice((cell for cell in self if not is_marker(cell)), SAMPLE))
        return rng.sample(cells, min(len(cells), SAMPLE))
