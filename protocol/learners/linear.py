"""Learners of the paper's kind: a linear model on the features as given, with no bias.

`Learner` is public. Pegasos and Adaline are written with it, and so are users' own learners.
"""

import inspect
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners.failures import BadResultError, finite, guarded, shaped
from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Slice, Span, next_age
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.wire.message import SliceCodec

# Up to this many weights travel at full precision; more travel in 16 bits each.
MAX_EXACT_WEIGHTS = 200


class Learner(BaseLearner):
    """A subclass gives `update`, or for speed `update_batch`. Each may change the `w` it gets.

    More than two classes are learned one against the rest, with a model for each.
    """

    def initial(self, columns: int) -> Floats:
        """A new model: its weights, or a matrix that has them as its first row."""
        return np.zeros(columns)

    def update(self, w: Floats, x: Floats, y: float, t: int) -> Floats:
        """The model `w` after its `t`-th update, on a record `x` whose label is `y`.

        A class is +1 or -1. A model that is too wide for a datagram comes a slice at a time. Then
        a last column stands for all the others, so that `w @ x` and `x @ x` are the whole model's.
        """
        raise NotImplementedError

    def merge(self, w1: Floats, w2: Floats) -> Floats:
        """Combine a received model with the one that was received before it.

        A subclass may take two more arguments, which are then the models' ages.
        """
        return (w1 + w2) / 2

    def update_batch(self, w: Floats, records: Block, t: Floats | int) -> Floats:
        """Many models at once, by (..., output, column), each on all of its peer's records.

        By default, the mean of what `update` makes of each record.
        """
        x = records.dense(records.span.width)
        rest = np.broadcast_to(records.rest, records.targets.shape)
        shares, others = records.shares[..., 0], records.other_lengths
        steps = np.broadcast_to(t, records.targets.shape)
        blank = None if others is None else self.initial(records.span.width + 1)
        updated = np.zeros(w.shape)
        for *peer, record, output in np.ndindex(records.targets.shape):
            row, at, place = (*peer, record), (*peer, record, output), (*peer, output)
            if not shares[row]:
                continue
            model, inside = w[place].astype(float), tuple(map(slice, w[place].shape))
            given = x[row].copy()
            if blank is not None and others is not None:
                model, given = np.array(blank, float), np.append(given, others[row])
                model[inside] = w[place]
                np.atleast_2d(model)[0, -1] = rest[at] / (others[row] or np.inf)
            new = self.update(model, given, float(records.targets[at]), int(steps[at]))
            updated[place] += shares[row] * finite(new, model.shape, "update")[inside]
        return updated


class LinearRule:
    """Calls a `Learner` for one slice. A call that goes wrong is skipped, and is its `failure`."""

    def __init__(self, learner: Learner, span: Span) -> None:
        self.span, self._learner = span, learner
        first = guarded(self._learner, self._first_model)
        if first is None:
            raise InputError(str(learner.failure))
        self._is_matrix = first.ndim == 2
        self._takes_ages = len(inspect.signature(learner.merge).parameters) >= 4
        self.initial = Slice(np.array(0), np.array([first] * learner.outputs, np.float32))
        # The rows of a matrix may differ too much in size to share the step of an integer type.
        is_exact = self._is_matrix or span.total_width * learner.outputs <= MAX_EXACT_WEIGHTS
        shape = self.initial.weights.shape
        self.codec = SliceCodec(shape, "<f4" if is_exact else "<i2", span.sparse)

    def update(self, model: Slice, records: Block) -> Slice:
        def step() -> Floats:
            age, kind = np.asarray(model.age + 1), records.targets.dtype
            t = age.astype(kind)[:, None, None] if age.ndim else int(age)
            given = Block(*records.fields())
            given.targets = records.targets.copy()
            w = self._learner.update_batch(model.weights.copy(), given, t)
            w = shaped(w, model.weights.shape, "update_batch")
            return w.astype(model.weights.dtype, copy=False)

        weights = guarded(self._learner, step)
        return Slice(next_age(model.age), model.weights * np.nan if weights is None else weights)

    def merge(self, received: Slice, last: Slice) -> Slice:
        def one_by_one() -> Floats:
            shape = self.initial.weights.shape[1:]
            pairs: list[Any] = [
                m.weights.reshape(-1, *shape).astype(float) for m in (received, last)
            ]
            for model in (received, last) if self._takes_ages else ():
                pairs.append(np.repeat(model.age, self._learner.outputs).tolist())
            merged = [finite(w, shape, "merge") for w in map(self._learner.merge, *pairs)]
            if not np.square(merged).sum() < MAX_SQUARED_NORM * len(merged) / self._learner.outputs:
                raise BadResultError("merge returned weights that are too large")
            return np.array(merged, np.float32).reshape(last.weights.shape)

        if type(self._learner).merge is Learner.merge:
            weights: Floats | None = self._learner.merge(received.weights, last.weights)
        else:
            weights = guarded(self._learner, one_by_one)
        return received if weights is None else Slice(np.maximum(received.age, last.age), weights)

    def score(self, model: Slice, records: Block) -> Floats:
        scores: Floats = records.dot(self.predicting(model.weights))
        return scores

    def predicting(self, weights: Floats) -> Floats:
        return weights[..., 0, :] if self._is_matrix else weights

    def _first_model(self) -> Floats:
        first = np.asarray(self._learner.initial(self.span.width), float)
        shape = (*first.shape[:-1][:1], self.span.width)
        return finite(first, shape, f"initial({self.span.width})")
