"""`auto` with a hidden layer beside its linear part, for the dense columns.

A unit's *level* is bias + weights . x. It adds its *height*, |level| - OFFSET, times its output
weights to the scores. That is a rectifier without its linear half and its mean, which the linear
part has already, so the two do not pull against each other. All peers start from the same weights
and merge all the time, so a unit means the same everywhere and can be averaged.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gossip_learning.protocol.learners.auto import Auto, summed_products
from gossip_learning.protocol.model.formula import Formula, Hidden
from gossip_learning.protocol.per_peer import Floats

OFFSET = 0.6
# The units see a value only up to this, and leave long tails to the linear part.
CLIP = 5.0
# The deviation of a first bias. The rest of a first level has one of about 1.
FIRST_BIAS = 0.5
# The output weights are this many times their parameters, over the root of the number of units. A
# larger factor makes them learn faster, and weakens their penalty.
OUTPUT_GAIN = 10.0
# Factors on a linear weight's penalty. For a number it is high, since only the linear part can
# follow a long tail, and since the units would otherwise fit a noisy label.
CLASS_PENALTY, NUMBER_PENALTY = 2.5, 120.0
# A unit that reads more columns than this has its weights penalised the more.
FEW_COLUMNS = 12


class Mlp(Auto):
    """After `auto`'s parameters comes a row for each unit: its weights, bias and output weights."""

    defaults: ClassVar[Mapping[str, float]] = {"hidden": 32}

    @cached_property
    def formula_units(self) -> int:
        return int(self.settings["hidden"])

    def initial(self, rng: np.random.Generator) -> Floats:
        """The units add nothing yet."""
        width, rows = self.dense_columns, np.zeros(self._shape)
        # Uniform, since numpy may change how it draws other distributions.
        drawn = (rng.random((len(rows), width + 1)) * 2 - 1) * math.sqrt(3)
        rows[:, :width], rows[:, width] = drawn[:, 1:] / math.sqrt(width), drawn[:, 0] * FIRST_BIAS
        return np.append(super().initial(rng), rows)

    def scores(self, parameters: Floats, x: Any) -> Floats:
        heights = abs(self._levels(parameters, x)[1]) - OFFSET
        return super().scores(parameters, x) + heights @ self._units(parameters)[2] * self._gain

    def gradient(self, parameters: Floats, x: Any, residuals: Floats) -> Floats:
        gradient = super().gradient(parameters, x, residuals)
        seen, levels = self._levels(parameters, x)
        residuals = residuals * self._gain
        blame = residuals @ self._units(parameters)[2].mT * np.sign(levels)
        weights, bias, output = self._units(gradient)
        weights[:], bias[:] = summed_products(blame, seen), blame.sum(axis=-2)
        output[:] = summed_products(abs(levels) - OFFSET, residuals)
        return gradient

    def squared_slope(self, squared_length: float) -> float:
        """A usual height is OFFSET. The units count twice, as masks on both layers multiply."""
        of_units = squared_length + (OFFSET * OUTPUT_GAIN) ** 2
        return squared_length + 2 * of_units * bool(self._shape[0])

    def penalty(self) -> Floats:
        """The more columns a unit reads, the more ways it has to fit noise."""
        penalty = np.ones(self._linear_size + self._shape[0] * self._shape[1])
        weights, bias, output = self._units(penalty)
        bias[:] = output[:] = NUMBER_PENALTY if self.regression else CLASS_PENALTY
        weights[:] = bias[:, None] * (self.dense_columns / FEW_COLUMNS) ** 1.5
        return penalty

    def formula(self, parameters: Floats) -> Formula:
        weights, bias, output = self._units(parameters)
        layer = Hidden(weights, bias, output.T * self._gain, OFFSET, CLIP)
        return replace(super().formula(parameters), hidden=layer if len(bias) else None)

    def adopt(self, formula: Formula, parameters: Floats) -> None:
        super().adopt(formula, parameters)
        if layer := formula.hidden:
            given = layer.weights, layer.bias, layer.output.T / self._gain
            for ours, theirs in zip(self._units(parameters), given, strict=True):
                ours[: len(theirs)] = theirs[: len(ours)]

    def by_column(self, parameters: Floats) -> Floats:
        weights = self._units(parameters)[0]
        padding = [(0, 0)] * (weights.ndim - 1) + [(0, self.columns - self.dense_columns)]
        return np.concatenate([super().by_column(parameters), np.pad(weights, padding)], axis=-2)

    @property
    def _gain(self) -> float:
        return OUTPUT_GAIN / math.sqrt(self.formula_units)

    @property
    def _shape(self) -> tuple[int, int]:
        """Of the units' rows. With no dense column to read, there are none."""
        return self.formula_units * bool(self.dense_columns), self.dense_columns + 1 + self.outputs

    def _units(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Views of the weights, the biases and the output weights."""
        width, shape = self.dense_columns, (*parameters.shape[:-1], *self._shape)
        rows = parameters[..., self._linear_size :].reshape(shape)
        return rows[..., :width], rows[..., width], rows[..., width + 1 :]

    def _levels(self, parameters: Floats, x: Any) -> tuple[Floats, Floats]:
        """What the units see, and their levels by (record, unit)."""
        weights, bias, _ = self._units(parameters)
        seen = x[..., : self.dense_columns].clip(-CLIP, CLIP)
        return seen, seen @ weights.mT + bias[..., None, :]
