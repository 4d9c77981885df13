"""Cells and records, packed: as Python objects they would take twenty times the room."""

import json
import math
import random
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, count, islice
from json.encoder import encode_basestring_ascii
from typing import Any, Self, overload

import msgpack
import numpy as np
from pydantic_core import to_json

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.cells import is_marker

SAMPLE = 400
MAX_SHARED = 10_000
ROWS_AT_ONCE, CELLS_AT_ONCE = 4096, 1 << 18


# What JSON has no form for, such as a date, becomes its text.
_packer = partial(msgpack.Packer, default=str, unicode_errors="surrogatepass")
_unpack = partial(msgpack.unpackb, unicode_errors="surrogatepass")
# The first bytes of a packed list or object.
_NESTED = {*range(0x80, 0xA0), *range(0xDC, 0xE0)}
_BLANKS = {msgpack.packb(None), msgpack.packb("")}


class Column:
    """Its cells as they are written, in batches."""

    def __init__(self) -> None:
        self._batches: list[bytes] = []
        self.length = 0
        self.size = 0

    def extend(self, cells: Sequence[Any]) -> None:
        try:
            self._batches.append(_packer().pack(cells))
        except ValueError:
            raise InputError("it is nested too deeply") from None
        self.length += len(cells)
        self.size += len(self._batches[-1])

    def batches(self, holding: bytes = b"") -> Iterator[list[Any]]:
        """With `holding`, only those that may have one of these characters."""
        wanted = (b for b in self._batches if not holding or any(c in b for c in holding))
        return map(_unpack, wanted)

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self.batches())

    @cached_property
    def values(self) -> "OtherValues":
        return OtherValues.of(self.batches())

    @cached_property
    def sample(self) -> list[Any]:
        """Some cells that hold a value, drawn from all over the column."""
        rng, share = random.Random(0), min(SAMPLE / max(self.length, 1), 1)
        drawn = (rng.sample(batch, math.ceil(share * len(batch))) for batch in self.batches())
        cells = [cell for cell in chain.from_iterable(drawn) if not is_marker(cell)]
        if len(cells) < SAMPLE / 10 and share < 1:
            cells = list(islice((cell for cell in self if not is_marker(cell)), SAMPLE))
        return rng.sample(cells, min(len(cells), SAMPLE))


def _unpacked(packed: list[bytes]) -> Iterator[Any]:
    for part in (packed[start : start + SAMPLE] for start in range(0, len(packed), SAMPLE)):
        yield from _unpack(_packer().pack_array_header(len(part)) + b"".join(part))


def compact(numbers: Floats) -> Floats:
    """In single precision where that loses nothing."""
    single: Any = numbers.astype(np.float32)
    return single if np.array_equal(single, numbers, equal_nan=True) else numbers


class NumberValues:
    def __init__(self, values: Floats) -> None:
        self._values = values

    def __getitem__(self, row: int) -> float | None:
        value: float = self._values.item(row)
        return None if math.isnan(value) else value

    def is_blank(self) -> Flags:
        return np.isnan(self._values)

    def take(self, rows: Indices) -> Floats:
        """NaN where there is none."""
        return self._values[rows].astype(float)


class OtherValues:
    """Values that recur are held once, and so are worked on once."""

    def __init__(self, different: list[bytes], codes: Indices) -> None:
        # They are in the order of their first rows.
        self._packed, self.codes = different, codes

    @classmethod
    def of(cls, batches: Iterable[Iterable[Any]]) -> Self:
        packed, codes, pack = list[bytes](), array("I"), _packer().pack
        shared: dict[bytes, int] = defaultdict(count().__next__)
        for batch in batches:
            if len(shared) > MAX_SHARED:
                packed += shared
                shared.clear()
            codes.extend(map(shared.__getitem__, map(pack, batch)))
        packed += shared
        return cls(packed, np.asarray(codes).astype(np.min_scalar_type(len(packed))))

    def __getitem__(self, row: int) -> Any:
        return _unpack(self._packed[self.codes.item(row)])

    def different(self) -> Iterator[Any]:
        """Where there are very many, some come again."""
        return _unpacked(self._packed)

    def mapped(self, read: Callable[[Any], Any], at: Callable[[int], str]) -> Self:
        """An error is told `at` the value's first row."""
        packed, pack = [], _packer().pack
        try:
            for data, value in zip(self._packed, self.different(), strict=True):
                # Most stay as they are, and need not be held twice.
                packed.append(data if (new := pack(read(value))) == data else new)
        except InputError as error:
            place = at(int((self.codes == len(packed)).argmax()))
            raise InputError(f"{place}: {error.problem}", error.advice) from None
        return type(self)(packed, self.codes)

    def where(self, holds: Callable[[Any], object]) -> Flags:
        return np.fromiter(map(holds, self.different()), bool)[self.codes]

    def is_blank(self) -> Flags:
        return np.fromiter(map(_BLANKS.__contains__, self._packed), bool)[self.codes]

    def is_nested(self) -> Flags:
        return np.array([data[0] in _NESTED for data in self._packed])[self.codes]

    def take(self, rows: Indices) -> tuple[list[Any], Indices]:
        """The different values, and each row's place among them."""
        codes, places = np.unique(self.codes[rows], return_inverse=True)
        return [*_unpacked([*map(self._packed.__getitem__, codes.tolist())])], places


Values = NumberValues | OtherValues


@dataclass(frozen=True, eq=False)
class PackedRecords(Sequence[Record]):
    features: dict[str, Values]
    labels: Values | None
    # The rows that are records, in their order.
    rows: Indices
    # Whether the features are the entries of one vector, which leaves out those that are missing.
    are_entries: bool = False
    ids: Sequence[str] = ()

    def in_order(self, places: Indices) -> Self:
        return replace(self, rows=self.rows[places])

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, place: int) -> Record: ...
    @overload
    def __getitem__(self, place: slice) -> Self: ...
    def __getitem__(self, place: int | slice) -> Record | Self:
        if isinstance(place, slice):
            return replace(self, rows=self.rows[place])
        return self._record(self.rows.item(place))

    def __iter__(self) -> Iterator[Record]:
        return map(self._record, map(int, self.rows))

    def as_lines(self) -> Iterator[str]:
        """Each labelled record as a line of JSON, made a column at a time."""
        assert self.labels
        fields = ", ".join(json.dumps(name).replace("%", "%%") + ": %s" for name in self.features)
        line = '{"features": {' + fields + '}, "label": %s}\n'
        step = min(ROWS_AT_ONCE, CELLS_AT_ONCE // len(self.features) + 16)
        for rows in np.split(self.rows, range(step, len(self), step)):
            columns = (_as_json(values, rows) for values in (*self.features.values(), self.labels))
            yield from map(line.__mod__, zip(*columns, strict=True))

    def _record(self, row: int) -> Record:
        features = {name: values[row] for name, values in self.features.items()}
        if self.are_entries:
            features = {name: value for name, value in features.items() if value is not None}
        if self.labels is None:
            return {"features": features}
        record = {"features": features, "label": self.labels[row]}
        return record | {"id": self.ids[row]} if self.ids else record


def _as_json(values: Values, rows: Indices) -> list[str]:
    if isinstance(values, NumberValues):  # pydantic spells them five times as fast as `json` does
        numbers, places = np.unique(values.take(rows), return_inverse=True)
        texts = to_json(numbers.tolist(), inf_nan_mode="null")[1:-1].decode().split(",")
    else:
        others, places = values.take(rows)
        texts = [encode_basestring_ascii(v) if type(v) is str else json.dumps(v) for v in others]
    return list(np.array(texts, object)[places].tolist())
