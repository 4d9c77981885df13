"""From records in the user's names, units and spellings to rows of the model's columns.

The columns are those of the dense features in the task's order, then those of the sparse ones.
"""

import struct
from array import array
from collections.abc import Mapping, Sequence
from itertools import chain, repeat
from typing import Any, TypeAlias

import numpy as np

from gossip_learning.protocol.errors import InputError, quoted, suggestion
from gossip_learning.protocol.model.slice import Example, Rows
from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.protocol.task.columns import DenseColumns, columns_for
from gossip_learning.protocol.task.schema import MAX_COLUMNS, Number, Task, Vector
from gossip_learning.protocol.task.spellings import MAX_VALUE, Finder, Scalar, as_number, spelling

Record: TypeAlias = dict[str, Any]
MAX_TABULATED = 4096
_WHOLE_VECTOR = (dict, list, type(None))


class Encoder:
    """`for_model`, missing numbers are NaN and sparse vectors have unit length.

    A `Learner` gets zeros, and sparse vectors as given.
    """

    def __init__(self, task: Task, for_model: bool) -> None:
        self._task = task
        self.for_model = for_model
        self.columns = {feature.name: columns_for(feature, for_model) for feature in task.features}
        self._names = list(self.columns)
        self._known = frozenset(self._names) | frozenset(task.ignored)
        self._one_vector = task.sole_vector is not None
        self._classes = [spelling(name) for name in task.label.classes or ()]
        self._find_class = Finder(task.label.classes or ()).position
        dense = [each.width for each in self.columns.values() if isinstance(each, DenseColumns)]
        self.dense_width, self.sparse_features = sum(dense), len(self.columns) - len(dense)
        # Each feature's columns, under its name and in the task's order.
        self.places: dict[str, slice] = {}
        ends = {True: 0, False: self.dense_width}
        for name, columns in self.columns.items():
            start = ends[is_dense := isinstance(columns, DenseColumns)]
            ends[is_dense] += columns.width
            self.places[name] = slice(start, ends[is_dense])
        self.width = ends[False]
        if self.width > MAX_COLUMNS:
            raise InputError(f"the features need {self.width} columns; the limit is {MAX_COLUMNS}")
        self._only_numbers = all(isinstance(feature, Number) for feature in task.features)
        # If the task is one short vector: a zero under each of its indices.
        self._zeros: dict[str, float] = {}
        match task.sole_vector:
            case Vector(keep=None, first=first, size=size) if size <= MAX_TABULATED:
                self._zeros = dict.fromkeys(map(str, range(first, first + size)), 0.0)
        self._pack = struct.Struct(f"{self.dense_width}d").pack
        cuts = np.full(self.dense_width, np.nan)
        for feature in task.features:
            cuts[self.places[feature.name]] = getattr(feature, "cut", None)
        self._cut_columns = np.flatnonzero(~np.isnan(cuts))
        self._cuts = cuts[self._cut_columns]

    def rows(
        self,
        instances: Sequence[object],
        place: str = "instances[{}]",
        noisy: bool = False,
        first: int = 0,
    ) -> Rows:
        """Encode the features of many records. `place` names one in an error, from `first` on.

        A number with a cut becomes +1 above it and else -1. A `noisy` copy has that done already.
        """
        if (dense := self._as_given(instances)) is not None:
            return Rows(dense if noisy else self._sides(dense), complete=True)
        numbers: list[float] = []
        owners, places, values = array("q"), array("q"), array("d")
        for row, features in enumerate(instances):
            name = None
            try:
                for name, value in zip(self._names, self.in_order(features), strict=True):
                    if isinstance(columns := self.columns[name], DenseColumns):
                        numbers += columns.read(value)
                    else:
                        filled, amounts = columns.read(value)
                        owners.extend(repeat(row, len(filled)))
                        places.extend(map(self.places[name].start.__add__, filled))
                        values.extend(amounts)
            except InputError as error:
                problem = f"{quoted(name)}: {error}" if name else error
                raise InputError(f"{place.format(first + row)}: {problem}") from None
        dense = np.array(numbers, np.float64).reshape(len(instances), self.dense_width)
        dense = self._filled(dense if noisy else self._sides(dense))
        if not values:
            return Rows(dense)
        indices = np.asarray(owners, np.intp), np.asarray(places, np.intp)
        return Rows(dense, *indices, np.asarray(values))

    def by_column(
        self, count: int, given: Mapping[str, Floats | tuple[list[Any], Indices]]
    ) -> Rows:
        """As `rows`, from numbers, or from valid values and each row's place among them."""
        dense, rest = np.full((count, self.dense_width), np.nan), [Rows(np.empty(0))[1:4]]
        for name in (name for name in self._names if name in given):
            at, columns, values = self.places[name], self.columns[name], given[name]
            if isinstance(values, np.ndarray):
                dense[:, at] = values[:, None]
            elif isinstance(columns, DenseColumns):
                dense[:, at] = np.array([*map(columns.read, values[0])], float)[values[1]]
            else:
                read = [*map(columns.read, values[0])].__getitem__
                filled, amounts = zip(*map(read, values[1].tolist()), strict=True)
                owners = np.arange(count).repeat([*map(len, filled)])
                places = np.fromiter(chain.from_iterable(filled), np.intp) + at.start
                rest.append((owners, places, np.fromiter(chain.from_iterable(amounts), float)))
        owners, places, sizes = map(np.concatenate, zip(*rest, strict=True))
        order = owners.argsort(kind="stable")
        return Rows(self._filled(self._sides(dense)), owners[order], places[order], sizes[order])

    def example(self, record: Record, noisy: bool = False) -> Example:
        row = self.rows([record["features"]], "features", noisy)
        return Example(row, self.label(record["label"]), noisy)

    def label(self, value: object) -> float:
        if not self._classes:
            number = as_number(value)
            if number is None:
                raise InputError("the label must be a number")
            return number
        if isinstance(value, Scalar) and (position := self._find_class(value)) is not None:
            return position
        given = str(value) if isinstance(value, Scalar) else ""
        raise InputError(f"unknown label; {suggestion(given, self._classes)}")

    def in_order(self, features: object) -> list[Any]:
        """One value for each of the task's features, None where absent."""
        # A task with one vector also takes its entries bare, as the features themselves.
        if self._one_vector and features is not None:
            named = features.get(self._names[0], 0) if isinstance(features, dict) else 0
            if not isinstance(named, _WHOLE_VECTOR):
                return [features]
        if isinstance(features, dict):
            if not self._known.issuperset(features):
                unknown = next(name for name in features if name not in self._known)
                hint = suggestion(str(unknown), self._names)
                if unknown == self._task.label.name:
                    hint = "it is the label"
                raise InputError(f"unknown feature {quoted(unknown)}; {hint}")
            return list(map(features.get, self._names))
        if not isinstance(features, list):
            raise InputError("features must be an object of names and values, or a list")
        if len(features) != len(self._names):
            raise InputError(f"expected {len(self._names)} features, got {len(features)}")
        return features

    def _as_given(self, instances: Sequence[object]) -> Floats | None:
        """A fast path: the values as a matrix if all are plain, valid numbers, and else None."""
        if not (self._only_numbers or self._zeros):
            return None
        packed = bytearray()
        try:
            for values in map(self.in_order, instances):
                if self._zeros:
                    [row] = values
                    values = row if type(row) is list else [*(self._zeros | row).values()]
                packed += self._pack(*values)
        except (InputError, OverflowError, TypeError, struct.error):
            return None
        dense: Floats = np.ndarray((len(instances), self.dense_width), np.float64, packed)
        return dense if np.vdot(dense, dense) < MAX_VALUE**2 else None

    def _filled(self, dense: Floats) -> Floats:
        return dense if self.for_model else np.where(np.isnan(dense), 0.0, dense)

    def _sides(self, dense: Floats) -> Floats:
        if self._cuts.size:
            values = dense[:, self._cut_columns]
            sides = np.where(values > self._cuts, 1.0, -1.0)
            dense[:, self._cut_columns] = np.where(np.isnan(values), np.nan, sides)
        return dense
