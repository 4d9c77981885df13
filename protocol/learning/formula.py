"""A model in the form that predicts: the same for every learner, and what `/v1/model` shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gossip_learning.protocol.learning.model import Floats, Rows

NO_COLUMNS: Floats = np.empty(0)


@dataclass(frozen=True)
class Formula:
    """score = bias + weights . z, for each output.

    With a `clip`, a dense column's z is (x - center) / scale, limited to +-clip, and zero where x
    is missing or the scale is zero. Every other z is x.
    """

    weights: Floats
    bias: Floats
    center: Floats
    scale: Floats
    clip: float | None = None

    @classmethod
    def join(cls, pieces: Sequence["Formula"]) -> "Formula":
        """The model that its slices add up to."""
        if len(pieces) == 1:
            return pieces[0]
        return cls(
            np.concatenate([piece.weights for piece in pieces], axis=1),
            np.sum([piece.bias for piece in pieces], axis=0),
            np.concatenate([piece.center for piece in pieces]),
            np.concatenate([piece.scale for piece in pieces]),
            pieces[0].clip,
        )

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
        if len(rows.values):
            for output, weights in enumerate(self.weights):
                terms = weights[rows.columns] * rows.values
                scores[:, output] += np.bincount(rows.owners, terms, len(scores))
        return scores

    @cached_property
    def _in_raw_units(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The dense columns' limits around their centers, and their weights for one raw unit.

        As rows, which spares a single instance numpy's broadcasting.
        """
        limit = self.scale[None] * (self.clip or 0.0)
        gains = self.weights[:, : limit.size] / np.where(self.scale > 0, self.scale, np.inf)
        return -limit, limit, self.center[None], gains.T, self.bias[None]

    def to_dict(self) -> dict[str, Any]:
        return {
            "weights": self.weights.tolist(),
            "bias": self.bias.tolist(),
            "center": self.center.tolist(),
            "scale": self.scale.tolist(),
            "clip": self.clip,
        }

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        weights, bias, center, scale = (
            np.array(table[key], np.float64) for key in ("weights", "bias", "center", "scale")
        )
        return cls(weights, bias, center, scale, table["clip"])


def softmax(scores: Floats) -> Floats:
    odds: Floats = np.exp(scores - scores.max(axis=-1, keepdims=True))
    odds /= odds.sum(axis=-1, keepdims=True)
    return odds
