"""A peer's records as a learner gets them: cut down to one span's columns, dense or sparse."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import Batch, Flags, Floats, Indices


@dataclass(slots=True)
class Block(Batch):
    """The arrays are by (peer, record). `targets`, `scores` and `add_to` are public.

    Where peers hold different numbers of records, the shorter ones are padded.
    """

    span: Span
    values: Floats
    # In a sparse span, the column of each value; padding has the value zero. Else None.
    columns: Indices | None
    # One for each output: +1 or -1 for a class, or the number to predict.
    targets: Floats
    # One over the number of records, and zero for padding. The last axis has length 1.
    shares: Floats
    # Each record's length in the other slices' columns, for a `Learner` of several slices.
    other_lengths: Floats | None
    # Whether the records are randomised copies.
    noisy: Flags
    # How many records the peer holds, of which these may be a sample.
    held: Floats
    # What the model's other slices add to the scores. It is set before each update.
    rest: Floats | Literal[0] = 0
    # In a `Model`'s first block: each whole record's, with the 1 that a bias multiplies.
    squared_lengths: Floats | None = None

    @property
    def is_single(self) -> bool:
        """Whether each peer has one record. Such peers share no block with peers that have more."""
        return bool(self.shares.shape[-2] == 1)

    def scores(self, weights: Floats) -> Floats:
        """The whole model's scores, by (record, output), if this slice has these weights."""
        scores: Floats = self.dot(weights)
        return scores + self.rest if isinstance(self.rest, np.ndarray) else scores

    def dot(self, weights: Floats) -> Any:
        """This slice's part of the scores, from weights by (output, column)."""
        if weights.ndim == 2:  # one peer, for which `dot` is the quickest
            if self.columns is None:
                return self.values.dot(weights.T)
            return np.vecdot(weights.take(self.columns, axis=1), self.values).T
        if self.columns is not None:
            weights = weights[np.arange(len(weights))[:, None, None], :, self.columns]
            return np.einsum("prc,prco->pro", self.values, weights)
        if self.is_single:  # here einsum is the faster, and for many records matmul
            return np.einsum("prc,poc->pro", self.values, weights)
        return self.values @ weights.mT

    def add_to(self, weights: Floats, factors: Floats) -> None:
        """Add the mean of factor * record to the weights. `factors` has the shape of scores."""
        self.add_sum_to(weights, factors if self.is_single else factors * self.shares)

    def add_sum_to(self, weights: Floats, factors: Floats) -> None:
        factors = factors.astype(weights.dtype, copy=False)
        if self.columns is not None:
            summed = np.ascontiguousarray(weights)
            starts = np.arange(0, weights.size, weights.shape[-1])
            places = starts.reshape(*weights.shape[:-2], 1, -1, 1) + self.columns[..., None, :]
            terms = factors[..., None] * self.values[..., None, :]
            np.add.at(summed.ravel(), places.ravel(), terms.ravel())
            if summed is not weights:
                weights[...] = summed
        elif weights.ndim == 2:
            weights += factors.T.dot(self.values)
        elif self.is_single:
            weights += np.einsum("pro,prc->poc", factors, self.values)
        else:
            weights += factors.mT @ self.values

    def mean(self, numbers: Floats | Flags) -> Floats:
        """The mean over the records, given one number for each."""
        means: Floats = np.vecdot(numbers, self.shares[..., 0])
        return means

    def dense(self, width: int) -> Floats:
        """The values by (record, column), with the zeros of a sparse span filled in."""
        if self.columns is None:
            return self.values.astype(float)
        x = np.zeros((*self.values.shape[:-1], width))
        np.add.at(x, (*np.indices(self.columns.shape)[:-1], self.columns), self.values)
        return x


class SparseRows:
    """Records with sparse columns, as a matrix by (peer, record, column) that is never filled in.

    It can stand on either side of `@`, and indexing it gives its dense columns.
    """

    __array_ufunc__ = None  # so that an array leaves `array @ rows` to this class

    def __init__(self, dense: Floats, sparse: Block) -> None:
        self._dense, self._sparse, self._start = dense, sparse, sparse.span.start
        self.shape = *dense.shape[:-1], self._start + sparse.span.width

    def filled(self, peer: tuple[int, ...]) -> Floats:
        """One peer's, as an ordinary matrix."""
        sparse = self._sparse[peer[0]] if peer else self._sparse
        return np.hstack([self._dense[peer], sparse.dense(sparse.span.width)], dtype=np.float32)

    def __getitem__(self, dense_columns: Any) -> Any:
        return self._dense[dense_columns]

    def __matmul__(self, weights: Floats) -> Any:
        dense, sparse = weights[..., : self._start, :], weights[..., self._start :, :]
        return self._dense @ dense + self._sparse.dot(sparse.mT)

    def __rmatmul__(self, factors: Floats) -> Floats:
        sums = np.zeros((*factors.shape[:-1], self._sparse.span.width), factors.dtype)
        self._sparse.add_sum_to(sums, factors.mT)
        return np.concatenate([factors @ self._dense, sums], axis=-1)
