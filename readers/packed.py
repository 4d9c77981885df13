"""Many records in little memory. Each becomes a dict only while it is looked at."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, overload

import numpy as np

from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.column import pack, unpack

MAX_SHARED = 10_000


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
            for data in map(pack, values)
        ]

    def __getitem__(self, row: int) -> Any:
        return unpack(self._values[row])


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

    def without_features(self) -> Self:
        return replace(self, features={})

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
