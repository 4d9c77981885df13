"""`auto` with a hidden layer beside its linear part, for dense columns.

The units travel in groups, each a slice that adds its own part to the scores. All peers start from
the same first weights and merge all the time, so a unit means the same everywhere and can be
averaged like a linear weight.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from gossip_learning.protocol.learners.auto import hidden_units
from gossip_learning.protocol.learners.auto.hidden_units import first_weights, parts
from gossip_learning.protocol.learners.auto.model import AutoSlice
from gossip_learning.protocol.learners.auto.regression import bounded
from gossip_learning.protocol.learners.auto.rule import CLASS_CLIP, Auto, AutoRule
from gossip_learning.protocol.learners.auto.scaling import Scaling
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula, Hidden
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import Floats, along


class Mlp(Auto):
    defaults: ClassVar[Mapping[str, float]] = {"hidden": 32}

    @property
    def hidden_units(self) -> int:
        return int(self.settings["hidden"])

    def rule(self, span: Span) -> AutoRule:
        return (UnitsRule if span.units else AutoRule if span.sparse else DenseRule)(self, span)


class DenseRule(AutoRule):
    descent = hidden_units.CoolingDescent


class UnitsRule(AutoRule):
    """Its records' values come standardised. So it has a scaling only for a number to predict."""

    descent = hidden_units.HiddenDescent

    def formulas(self, snapshots: AutoSlice) -> list[Formula]:
        read, bias, output = parts(snapshots.weights.astype(np.float64), self.span.width)
        weights = np.zeros((*bias.shape, self.span.total_width))
        weights[..., self.span.columns] = read
        if snapshots.scaling:
            output *= along(np.maximum(snapshots.scaling.scale, 0.0), output)
        nothing = np.empty((self._outputs, 0)), np.zeros(self._outputs), NO_COLUMNS, NO_COLUMNS
        return [
            Formula(*nothing, hidden=Hidden(*group, hidden_units.OFFSET, CLASS_CLIP))
            for group in zip(weights, bias, output.mT, strict=True)
        ]

    def from_formula(self, model: Formula, like: AutoSlice) -> AutoSlice:
        """A unit that the formula lacks has its first weights."""
        new, _, unit = self._blank_like(like)
        if model.hidden:
            units = [number for number in self.span.units if number < len(model.hidden.bias)]
            weights, bias, output = parts(new.weights[0, : len(units)], self.span.width)
            weights[:] = model.hidden.weights[units, self.span.columns]
            bias[:], output[:] = model.hidden.bias[units], model.hidden.output.T[units] / unit
        return new

    def _wire_type(self) -> str:
        """Rounding to a byte changes few classes, but would show in a number."""
        return "<f2" if self._regression else "i1"

    def _first_position(self) -> Floats:
        return first_weights(self.span.units, self.span.width, self._outputs)

    def _in_terms_of(self, new: Scaling | None, weights: Floats, old: Scaling | None) -> Floats:
        if not (new and old):
            return weights
        is_scaled = (old.scale > 0) & (new.scale > 0)
        gain = np.divide(old.scale, new.scale, np.ones(new.scale.shape), where=is_scaled)
        weights = weights.copy()
        output = parts(weights[..., 0, :, :], self.span.width)[2]
        output[:] = bounded(output * gain[..., None], output)
        return weights
