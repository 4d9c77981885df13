"""The default model: linear, so logistic regression for classes and least squares for a number."""

from typing import Any

import numpy as np

from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.per_peer import Floats


class Auto(Model):
    """The parameters are the weights, by (output, column), and then a bias for each output."""

    batched = True

    def initial(self, rng: np.random.Generator) -> Floats:
        return np.zeros(self._linear_size)

    def scores(self, parameters: Floats, x: Any) -> Floats:
        weights, bias = self._linear(parameters)
        scores: Floats = x @ weights.mT + bias[..., None, :]
        return scores

    def gradient(self, parameters: Floats, x: Any, residuals: Floats) -> Floats:
        gradient = np.empty_like(parameters)
        weights, bias = self._linear(gradient)
        weights[:], bias[:] = summed_products(residuals, x), np.add.reduce(residuals, -2)
        return gradient

    def squared_slope(self, squared_length: float) -> float:
        return squared_length

    def formula(self, parameters: Floats) -> Formula:
        return Formula(*self._linear(parameters), NO_COLUMNS, NO_COLUMNS)

    def adopt(self, formula: Formula, parameters: Floats) -> None:
        weights, bias = self._linear(parameters)
        weights[:], bias[:] = formula.weights, formula.bias

    def by_column(self, parameters: Floats) -> Floats:
        return self._linear(parameters)[0]

    @property
    def _linear_size(self) -> int:
        return self.outputs * (self.columns + 1)

    def _linear(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Views of the weights and the biases."""
        end = self.outputs * self.columns
        shape = *parameters.shape[:-1], self.outputs, self.columns
        return parameters[..., :end].reshape(shape), parameters[..., end : self._linear_size]


def summed_products(factors: Floats, x: Any) -> Any:
    """`factors.mT @ x`, which for a single record numpy does five times as fast in this way."""
    return factors.mT * x if type(x) is np.ndarray and x.shape[-2] == 1 else factors.mT @ x
