"""A whole plug-in. Use it with `--plugin examples/perceptron.py --learner perceptron`."""

from gossip_learning.peer import Learner


class Perceptron(Learner):
    name = "perceptron"

    def update(self, w, x, y, t):
        """The model `w` after one record `x`, whose class `y` is +1 or -1."""
        if y * (w @ x) <= 0:
            return w + y * x
        return w
