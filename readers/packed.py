"""Cells and records, packed: as Python objects they would take twenty times the room."""

import math
import random
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any, Self, overload

import msgpack
import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.cells import is_marker

SAMPLE = 400
MAX_SHARED = 10_000


def _pack(value: Any) -> bytes:
    """What JSON has no form for, such as a date, becomes its text."""
    try:
        return msgpack.packb(value, default=str, unicode_errors="surrogatepass")
    except ValueError:
        raise InputError("it is nested too deeply") from None


_unpack = partial(msgpack.unpackb, unicode_errors="surrogatepass")


class Column:
    """Its cells as they are written, in batches."""

    def __init__(self) -> None:
        self._batches: list[bytes] = []
        self.length = 0
        self.size = 0

    def extend(self, cells: Sequence[Any]) -> None:
        self._batches.append(_pack(cells))
        self.length += len(cells)
        self.size += len(self._batches[-1])

    def batches(self) -> Iterator[list[Any]]:
        return map(_unpack, self._batches)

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


class NumberValues:
    """In single precision where that loses nothing."""

    def __init__(self, values: "array[float]") -> None:
        self._values = values
        if len(values) > MAX_SHARED:
            single = np.asarray(values).astype(np.float32)
            if np.array_equal(single, np.asarray(values), equal_nan=True):
                self._values = array("f", single.tobytes())

    def __getitem__(self, row: int) -> float | None:
        value = self._values[row]
        return None if math.isnan(value) else value


class OtherValues:
    """Values that recur are held once."""

    def __init__(self, values: Iterable[Any]) -> None:
        shared: dict[bytes, bytes] = {}
        self._values = [
            shared.setdefault(data, data) if len(shared) < MAX_SHARED else shared.get(data, data)
            for data in map(_pack, values)
        ]

    def __getitem__(self, row: int) -> Any:
        return _unpack(self._values[row])


Values = NumberValues | OtherValues


@dataclass(frozen=True, eq=False)
class PackedRecords(Sequence[Record]):
    features: dict[str, Values]
    labels: Values | None
    # The rows that are records, in their order.
    rows: Sequence[int]
    # Whether the features are the entries of one vector, which leaves out those that are missing.
    are_entries: bool = False
    ids: Sequence[str] = ()

    def in_order(self, places: Iterable[int]) -> Self:
        return replace(self, rows=array("I", map(self.rows.__getitem__, places)))

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, place: int) -> Record: ...
    @overload
    def __getitem__(self, place: slice) -> Self: ...
    def __getitem__(self, place: int | slice) -> Record | Self:
        if isinstance(place, slice):
            return replace(self, rows=self.rows[place])
        return self._record(self.rows[place])

    def __iter__(self) -> Iterator[Record]:
        return map(self._record, self.rows)

    def _record(self, row: int) -> Record:
        features = {name: values[row] for name, values in self.features.items()}
        if self.are_entries:
            features = {name: value for name, value in features.items() if value is not None}
        if self.labels is None:
            return {"features": features}
        record = {"features": features, "label": self.labels[row]}
        return record | {"id": self.ids[row]} if self.ids else record
