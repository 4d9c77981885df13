"""A plug-in: a plain network, which has about 100,000 parameters on 64 columns and ten classes."""

import numpy as np

from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.per_peer import Floats

UNITS = 1352


class Benchmark(Model):
    def initial(self, rng: np.random.Generator) -> Floats:
        return rng.normal(0, 0.05, (self.columns + self.outputs) * UNITS)

    def scores(self, parameters: Floats, x: Floats) -> Floats:
        inner, outer = np.split(parameters.reshape(-1, UNITS), [self.columns])
        return np.asarray(np.maximum(x @ inner, 0) @ outer.T)

    def gradient(self, parameters: Floats, x: Floats, residuals: Floats) -> Floats:
        inner, outer = np.split(parameters.reshape(-1, UNITS), [self.columns])
        hidden = np.maximum(x @ inner, 0)
        return np.append(x.T @ (residuals @ outer * (hidden > 0)), residuals.T @ hidden)
