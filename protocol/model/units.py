"""The task's units, in which a `Model` gets its columns and gives its scores."""

from dataclasses import dataclass, replace

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Floats

# A text, or another sparse feature, has this length. It shares its weights with few other records,
# so at a length of 1 it would be learned slowly and penalised too much.
SPARSE_LENGTH = 5.0
# For classes, a value counts as at most this many units, so that long tails do no harm.
CLASS_CLIP = 5.0
# A number to predict often lies in the tail, so there a value counts in full up to this. Beyond it,
# a value or a label must be broken, and is not learned from.
REACH = 1000.0


@dataclass(frozen=True)
class Units:
    """A dense value becomes (value - center) / scale. A missing one becomes zero."""

    center: Floats
    scale: Floats
    label_center: float
    label_scale: float
    clip: float
    # Of a usual record, with the 1 that a bias multiplies.
    squared_length: float
    # Whether zeros are the middle of the data. With a category or a cut they are not.
    is_centered: bool = False

    def values(self, dense: Floats) -> Floats:
        return _learnable((dense - self.center) / self.scale, 0.0).clip(-self.clip, self.clip)

    @staticmethod
    def filled(rows: Rows, columns: int) -> Floats:
        """As one matrix, of rows whose dense values are in these units already."""
        x = np.zeros((len(rows.dense), columns), np.float32)
        x[:, : rows.dense.shape[1]] = rows.dense
        np.add.at(x, (rows.owners, rows.columns), rows.values * SPARSE_LENGTH)
        return x

    def labels(self, numbers: Floats) -> Floats:
        return _learnable((numbers - self.label_center) / self.label_scale, np.nan)

    def raw(self, model: Formula) -> Formula:
        """A formula in these units, as one from the user's values to the user's label.

        It takes over the model's weights, since with many classes each copy is large.
        """
        weights = np.multiply(model.weights, self._gains(model), out=model.weights)
        scaled = Formula(weights, model.bias, self.center, self.scale, self.clip, model.hidden)
        scaled = scaled.times(self.label_scale)
        return replace(scaled, bias=scaled.bias + self.label_center)

    def scaled(self, model: Formula) -> Formula:
        """The reverse, for a formula with any centers and scales. Only clipped values differ."""
        theirs = np.where(model.scale > 0, model.scale, np.inf)
        stretch, shift = self.scale / theirs, (self.center - model.center) / theirs
        weights, dense = model.weights / self._gains(model), slice(len(shift))
        bias = model.bias + weights[:, dense] @ shift - self.label_center
        weights[:, dense] *= stretch
        if layer := model.hidden:
            levels = layer.bias + layer.weights @ shift
            layer = layer._replace(weights=layer.weights * stretch, bias=levels)
        return replace(model, weights=weights, bias=bias, hidden=layer).times(1 / self.label_scale)

    def _gains(self, model: Formula) -> Floats:
        return np.where(np.arange(model.weights.shape[1]) < len(self.center), 1.0, SPARSE_LENGTH)


def _learnable(values: Floats, otherwise: float) -> Floats:
    return np.where(abs(values) < REACH, values, otherwise).astype(np.float32)
