"""A `Model`'s flat parameters, cut into slices that each fit a datagram, and its records."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.learning.layout import Layout, require_few_slices
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import Formula, Opaque
from gossip_learning.protocol.model.slice import Rows, Slice, Span
from gossip_learning.protocol.model.units import SPARSE_LENGTH, Units
from gossip_learning.protocol.optimiser.rule import ModelRule
from gossip_learning.protocol.optimiser.share import CoarseCodec, Share, ShareCodec
from gossip_learning.protocol.per_peer import ONE, Floats, Indices, stacked

# A model with more parameters than this travels in at most 8 bits each, and any other in 16.
MAX_FINE_PARAMETERS = 512


class FlatLayout(Layout):
    """All slices are equally wide, so that one call serves many. The cache holds whole models."""

    learner: Model
    codecs: Sequence[ShareCodec]
    initial: Sequence[Share]
    batch_size = 512

    def __init__(
        self, learner: Model, classes: Sequence[object], units: Units, room: int, datagrams: int
    ) -> None:
        """A slice has `room` bytes, and a cycle's message has up to so many `datagrams`."""
        super().__init__(learner, classes)
        self.units, self.mask, self.step = units, learner.settings["mask"], learner.settings["step"]
        dense, sparse = learner.dense_columns, learner.columns - learner.dense_columns
        spans = [Span(0, dense, False, dense), Span(dense, sparse, True, sparse)]
        self.spans = spans if sparse else spans[:1]
        hidden = (dense + learner.outputs) * learner.formula_units if dense else 0
        require_few_slices(2 * hidden // room)
        self.rule = ModelRule(learner)
        self.first, self.penalty = self.rule.first, self.rule.penalty
        stated = self.rule.stated_slope(units.squared_length)
        slopes = (stated, stated) if stated else self.rule.squared_slopes(units.squared_length)
        self.has_known_slope, (self.first_slope, self.squared_slope) = bool(stated), slopes
        is_small = len(self.first) <= MAX_FINE_PARAMETERS
        codec, wire_type = (ShareCodec, "<i2") if is_small else (CoarseCodec, "i1")
        room -= ShareCodec(0, wire_type).largest
        self.slices = -(-len(self.first) // (room // (2 * np.dtype(wire_type).itemsize)))
        require_few_slices(self.slices)
        self.width = -(-len(self.first) // self.slices)
        self.codecs = [codec(self.width, wire_type)] * self.slices
        self.cycles_per_round = -(-self.slices // datagrams)
        still, guess = np.array([self.first, 0 * self.first]), 1 - 1 / (len(classes) or math.inf)
        age, numbers = np.array(0), np.array([1.0, 0.0, guess])
        self.initial = [Share(age, each, *numbers) for each in self.cut(still[None], ONE[None])]
        self.initial_snapshots = [stacked([Slice(age, self.first)])]

    def places(self, rows: Indices) -> Indices:
        """These peers' rows in a table that has a row for each slice of each peer."""
        if self.slices == 1:
            return rows
        return (rows[..., None] * self.slices + np.arange(self.slices)).ravel()

    def whole(self, table: Floats, rows: Indices) -> Floats:
        """A copy of these peers' part of such a table, with their slices side by side."""
        if self.slices == 1:
            return table.take(rows, 0)
        parts = np.moveaxis(table.reshape(-1, self.slices, *table.shape[1:])[rows], rows.ndim, -2)
        return parts.copy().reshape(*parts.shape[:-2], -1)[..., : len(self.first)]

    def cut(self, whole: Floats, rows: Indices) -> Floats:
        """The reverse. Zeros fill the last slice up."""
        if self.slices == 1:
            return whole
        parts = np.zeros((*whole.shape[:-1], self.slices, self.width), whole.dtype)
        parts.reshape(*whole.shape[:-1], -1)[..., : len(self.first)] = whole
        shape = -1, *whole.shape[rows.ndim : -1], self.width
        return np.moveaxis(parts, -2, rows.ndim).reshape(shape)

    def each(self, numbers: Floats) -> Floats:
        """Each peer's number, once for each of its slices."""
        return numbers if self.slices == 1 else np.repeat(numbers, self.slices)

    def formula(self, parameters: Floats) -> Formula:
        learner, units = self.learner, self.units
        if learner.has_formula:
            return units.raw(learner.formula(parameters.astype(float)))
        weights = np.broadcast_to(0.0, (learner.outputs, learner.columns))
        known = weights, np.full(learner.outputs, units.label_center), units.center, units.scale
        own = parameters.astype(np.float32)
        return Opaque(*known, units.clip, parameters=own, gain=units.label_scale, run=self._scores)

    def from_table(self, table: dict[str, Any]) -> Formula:
        if "parameters" in table:
            return self.formula(np.asarray(table["parameters"]))
        return super().from_table(table)

    def parameters(self, model: Formula) -> Floats:
        if isinstance(model, Opaque):
            return model.parameters
        parameters = self.first.copy()
        self.learner.adopt(self.units.scaled(model), parameters)
        return parameters

    def formulas(self, snapshots: Iterable[Slice]) -> list[Formula]:
        return [self.formula(row) for rows in snapshots for row in rows.weights]

    def by_column(self, weights: Sequence[Floats]) -> Floats:
        """Without a formula, each parameter counts as a column."""
        whole = np.concatenate(weights, axis=-1)[..., : len(self.first)]
        return self.learner.by_column(whole) if self.learner.has_formula else whole[..., None, :]

    def _scores(self, parameters: Floats, rows: Rows) -> Floats:
        """A batch at a time, since a model may need much memory for each row."""
        starts = range(0, len(rows.dense), self.batch_size)
        parts = (rows.part(start, start + self.batch_size) for start in starts)
        found = [self.rule.scores(parameters, Units.filled(x, self.learner.columns)) for x in parts]
        return self.rule.required(np.vstack([np.empty((0, self.learner.outputs)), *found]))

    def _prepare(self, blocks: list[Block]) -> None:
        blocks[0].values = self.units.values(blocks[0].values)
        if not self.classes:
            blocks[0].targets = self.units.labels(blocks[0].targets)
        for sparse in blocks[1:]:
            sparse.values *= SPARSE_LENGTH
        blocks[0].squared_lengths = 1 + np.sum([np.vecdot(b.values, b.values) for b in blocks], 0)
