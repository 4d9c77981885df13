import numpy as np

from gossip_learning.peer import Model

UNITS = 16


class Network(Model):
    def initial(self, rng):
        inner = rng.normal(0, self.columns**-0.5, (self.columns + 1) * UNITS)
        return np.append(inner, rng.normal(0, UNITS**-0.5, UNITS * self.outputs))

    def scores(self, parameters, x):
        hidden, outer = self.layers(parameters, x)
        return hidden @ outer

    def gradient(self, parameters, x, residuals):
        hidden, outer = self.layers(parameters, x)
        blame = residuals @ outer.T * (1 - hidden**2)
        return np.concatenate([x.T @ blame, blame.sum(axis=0), hidden.T @ residuals], axis=None)

    def layers(self, parameters, x):
        inner, bias, outer = np.split(
            parameters, [self.columns * UNITS, (self.columns + 1) * UNITS]
        )
        return np.tanh(x @ inner.reshape(-1, UNITS) + bias), outer.reshape(UNITS, -1)
