"""`auto` with a hidden layer beside its linear part, for dense columns.

The units travel in groups, each a slice that adds its own part to the scores. All peers start from
the same first weights and merge all the time, so a unit means the same everywhere and can be
averaged like a linear weight.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gossip_learning.protocol.learning import hidden_units
from gossip_learning.protocol.learning.formula import NO_COLUMNS, Formula, Hidden
from gossip_learning.protocol.learning.hidden_units import first_weights, parts
from gossip_learning.protocol.learning.learners.auto import CLASS_CLIP, Auto
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.model import Floats, Scaling, Slice, Span, per_peer
from gossip_learning.protocol.learning.regression import bounded


class Mlp(Auto):
    defaults: ClassVar[Mapping[str, float]] = {"hidden": 32}
    descent = hidden_units.CoolingDescent

    @property
    def hidden_units(self) -> int:
        return int(self.settings["hidden"])

    def rule_for(self, span: Span) -> Learner:
        if span.own_columns:
            return self
        rule = (Group if span.units else Auto)(self.settings, self.outputs, self.regression)
        rule.label_range = self.label_range
        return rule


class Group(Auto):
    """Its records' values come standardised. So it has a scaling only for a number to predict."""

    descent = hidden_units.HiddenDescent

    def initial(self, span: Span) -> Slice:
        first = first_weights(span.units, span.width, self.outputs)
        return replace(super().initial(span), weights=np.array([[first, np.zeros_like(first)]]))

    def formulas(self, snapshots: Slice, span: Span) -> list[Formula]:
        read, bias, output = parts(snapshots.weights.astype(np.float64), span.width)
        weights = np.zeros((*bias.shape, span.total_width))
        weights[..., span.columns] = read
        if snapshots.scaling:
            output *= per_peer(np.maximum(snapshots.scaling.scale, 0.0), output)
        nothing = np.empty((self.outputs, 0)), np.zeros(self.outputs), NO_COLUMNS, NO_COLUMNS
        return [
            Formula(*nothing, hidden=Hidden(*group, hidden_units.OFFSET, CLASS_CLIP))
            for group in zip(weights, bias, output.mT, strict=True)
        ]

    def from_formula(self, model: Formula, span: Span, like: Slice) -> Slice:
        """A unit that the formula lacks has its first weights."""
        new, _, unit = self._blank(span, like)
        if model.hidden:
            units = [number for number in span.units if number < len(model.hidden.bias)]
            weights, bias, output = parts(new.weights[0, 0, : len(units)], span.width)
            weights[:] = model.hidden.weights[units, span.columns]
            bias[:], output[:] = model.hidden.bias[units], model.hidden.output.T[units] / unit
        return new

    def wire_type(self, span: Span) -> str:
        """Rounding to a byte changes few classes, but would show in a number."""
        return "<f2" if self.regression else "i1"

    def _in_terms_of(self, new: Scaling | None, model: Slice, span: Span) -> Floats:
        if not (new and model.scaling):
            return model.weights
        before, after = model.scaling.scale, new.scale
        gain = np.divide(before, after, np.ones(after.shape), where=(before > 0) & (after > 0))
        weights = model.weights.copy()
        output = parts(weights[:, 0], span.width)[2]
        output[:] = bounded(output * gain[..., None], output)
        return weights


LEARNER = Mlp
