"""Records with sparse columns, as a matrix that is never filled in."""

from typing import Any

import numpy as np

from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import Floats


class SparseRows:
    """By (record, column). It can stand on either side of `@`, and gives its dense columns."""

    __array_ufunc__ = None  # so that an array leaves `array @ rows` to this class

    def __init__(self, dense: Floats, sparse: Block) -> None:
        self._dense, self._sparse, self._start = dense, sparse, sparse.span.start

    def __getitem__(self, dense_columns: Any) -> Any:
        return self._dense[dense_columns]

    def __matmul__(self, weights: Floats) -> Any:
        dense, sparse = weights[..., : self._start, :], weights[..., self._start :, :]
        return self._dense @ dense + self._sparse.dot(sparse.mT)

    def __rmatmul__(self, factors: Floats) -> Floats:
        sums = np.zeros((*factors.shape[:-1], self._sparse.span.width), factors.dtype)
        self._sparse.add_sum_to(sums, factors.mT)
        return np.concatenate([factors @ self._dense, sums], axis=-1)
