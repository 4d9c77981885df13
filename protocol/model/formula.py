"""A model in the form that predicts: the same for every learner, and what `/v1/model` shows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Floats

NO_COLUMNS: Floats = np.empty(0)


class Hidden(NamedTuple):
    """Adds output . (|bias + weights . z| - offset), with the dense columns' z within +-clip."""

    # By (unit, column), by unit, and by (output, unit).
    weights: Floats
    bias: Floats
    output: Floats
    offset: float
    clip: float

    def scores(self, z: Floats) -> Floats:
        levels = z.clip(-self.clip, self.clip).dot(self.weights.T) + self.bias
        scores: Floats = (abs(levels) - self.offset).dot(self.output.T)
        return scores


@dataclass(frozen=True)
class Formula:
    """score = bias + weights . z, for each output, and what `hidden` and `correction` add.

    With a `clip`, a dense column's z is (x - center) / scale, limited to +-clip, and zero where x
    is missing or the scale is zero. Every other z is x.
    """

    weights: Floats
    bias: Floats
    center: Floats
    scale: Floats
    clip: float | None = None
    hidden: Hidden | None = None
    # In a personal model. It is linear, and has the centers and scales of the peer's own records.
    correction: "Formula | None" = None

    def scores(self, rows: Rows) -> Floats:
        x = rows.dense
        if self.clip is None:
            scores: Floats = x.dot(self.weights[:, : x.shape[1]].T) + self.bias
        else:
            low, high, center, gains, bias = self._in_raw_units
            deviations = x - center
            np.minimum(np.maximum(deviations, low, out=deviations), high, out=deviations)
            if not rows.complete:
                deviations[np.isnan(deviations)] = 0.0
            scores = deviations.dot(gains) + bias
            if self.hidden:
                deviations /= np.where(self.scale > 0, self.scale, np.inf)
                scores += self.hidden.scores(deviations)
        if len(rows.values):
            for output, weights in enumerate(self.weights):
                terms = weights[rows.columns] * rows.values
                scores[:, output] += np.bincount(rows.owners, terms, len(scores))
        return scores + self.correction.scores(rows) if self.correction else scores

    @property
    def terms(self) -> list["Formula"]:
        """The formulas whose weights and biases add up to this one's scores."""
        return [self, self.correction] if self.correction else [self]

    def standardised(self, dense: Floats) -> Floats:
        """The dense columns' z. `scores` folds this into the weights, which is faster."""
        if self.clip is None:
            return dense
        z = (dense - self.center) / np.where(self.scale > 0, self.scale, np.inf)
        return np.nan_to_num(z, copy=False).clip(-self.clip, self.clip)

    def times(self, factor: float) -> Self:
        """The model whose scores are this one's, times `factor`."""
        if factor == 1:
            return self
        hidden = self.hidden and self.hidden._replace(output=self.hidden.output * factor)
        return replace(self, weights=self.weights * factor, bias=self.bias * factor, hidden=hidden)

    @cached_property
    def _in_raw_units(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The dense columns' limits around their centers, and their weights for one raw unit.

        They are shaped as rows, so that a single instance needs no broadcasting.
        """
        limit = self.scale[None] * (self.clip or 0.0)
        gains = self.weights[:, : limit.size] / np.where(self.scale > 0, self.scale, np.inf)
        return -limit, limit, self.center[None], gains.T, self.bias[None]

    def table(self) -> dict[str, Any]:
        """The fields, under the names that `/v1/model` gives them. The arrays are not copied."""
        table = {field.name: getattr(self, field.name) for field in fields(self)}
        if hidden := table.pop("hidden"):
            table["hidden"] = hidden._asdict()
        if correction := table.pop("correction"):
            table["correction"] = correction.table()
        return table

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        model = cls(*_read(table, "weights", "bias", "center", "scale", "clip"))
        if layer := table.get("hidden"):
            model = replace(model, hidden=Hidden(*_read(layer, *Hidden._fields)))
        if correction := table.get("correction"):
            model = replace(model, correction=cls.from_dict(correction))
        return model


@dataclass(frozen=True, kw_only=True)
class Opaque(Formula):
    """A model that only its own code can work out: score = bias + gain * scores(parameters, z).

    Its `weights` are all zero.
    """

    parameters: Floats
    gain: float
    run: Callable[[Floats, Rows], Floats]

    def scores(self, rows: Rows) -> Floats:
        z = rows._replace(dense=self.standardised(rows.dense))
        scores = self.bias + self.gain * self.run(self.parameters, z)
        return scores + self.correction.scores(rows) if self.correction else scores

    def times(self, factor: float) -> Self:
        return replace(self, bias=self.bias * factor, gain=self.gain * factor)

    def table(self) -> dict[str, Any]:
        return {k: v for k, v in super().table().items() if k not in ("weights", "run")}


def listed(table: dict[str, Any]) -> dict[str, Any]:
    """A copy that JSON can take: arrays, and iterators over further tables, become lists."""

    def plain(value: Any) -> Any:
        if isinstance(value, Iterator):
            return list(map(listed, value))
        if isinstance(value, dict):
            return listed(value)
        return value.tolist() if isinstance(value, np.ndarray) else value

    return {key: plain(value) for key, value in table.items()}


def _read(table: dict[str, Any], *keys: str) -> list[Any]:
    values = (table[key] for key in keys)
    return [np.array(v, np.float64) if isinstance(v, list) else v for v in values]


def softmax(scores: Floats) -> Floats:
    odds: Floats = np.exp(scores - scores.max(axis=-1, keepdims=True))
    odds /= odds.sum(axis=-1, keepdims=True)
    return odds
