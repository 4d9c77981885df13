"""Peers' records as a learner gets them: cut down to one slice's columns, dense or sparse."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gossip_learning.protocol.learning.model import (
    Flags,
    Floats,
    Indices,
    Selection,
    Span,
    selected,
)


@dataclass(slots=True)
class Block:
    """The first two axes are (peer, record). Where peers differ, rows are padded."""

    span: Span
    values: Floats
    # In a sparse span, the column of each value; padding has the value zero. Else None.
    columns: Indices | None
    # One for each output: +1 or -1 for a class, or the number to predict.
    targets: Floats
    # One over the number of the peer's records, and zero for padding. The last axis has length 1.
    shares: Floats
    # For each peer, whether its records are randomised copies.
    noisy: Flags
    # For each peer: the records that it holds, of which these may be a sample, and its swarm's.
    held: Floats
    swarm_records: Floats
    # The swarm's error as each peer estimates it, or NaN.
    swarm_error: Floats
    # Whether the model is the peer's own, for want of anyone to gossip with.
    alone: bool = field(default=False, kw_only=True)

    @property
    def is_single(self) -> bool:
        """Whether each peer has one record. A cohort never puts such peers beside others."""
        return bool(self.shares.shape[1] == 1)

    def __getitem__(self, peers: Selection) -> "Block":
        columns = None if self.columns is None else selected(self.columns, peers)
        swarm = self.swarm_records, self.swarm_error
        arrays = self.targets, self.shares, self.noisy, self.held, *swarm
        rest = [selected(array, peers) for array in arrays]
        return Block(self.span, selected(self.values, peers), columns, *rest)

    def __setitem__(self, peers: Selection, other: "Block") -> None:
        """`other` must have as many records for each peer."""
        width = max(self.values.shape[2], other.values.shape[2])
        self.values = _widened(self.values, width)
        self.values[peers] = _widened(other.values, width)
        if self.columns is not None and other.columns is not None:
            self.columns = _widened(self.columns, width)
            self.columns[peers] = _widened(other.columns, width)
        self.targets[peers], self.shares[peers] = other.targets, other.shares

    def dot(self, weights: Floats) -> Floats:
        """From weights by (peer, output, column) to scores by (peer, record, output)."""
        scores: Floats
        if self.columns is not None:
            weights = weights[np.arange(len(weights))[:, None, None], :, self.columns]
            scores = np.einsum("prc,prco->pro", self.values, weights)
        elif self.is_single:  # here einsum is the faster, and for many records matmul
            scores = np.einsum("prc,poc->pro", self.values, weights)
        else:
            scores = self.values @ weights.mT
        return scores

    def add_to(self, weights: Floats, factors: Floats) -> None:
        """Add each peer's mean of factor * record. `factors` has the shape of scores."""
        factors = (factors * self.shares).astype(weights.dtype)
        if self.columns is None and self.is_single:
            weights += np.einsum("pro,prc->poc", factors, self.values)
        elif self.columns is None:
            weights += factors.mT @ self.values
        else:
            peers, outputs, width = weights.shape
            starts = np.arange(0, weights.size, width).reshape(peers, 1, outputs, 1)
            places = starts + self.columns[:, :, None]
            terms = factors[..., None] * self.values[:, :, None]
            np.add.at(weights.reshape(-1, copy=False), places.ravel(), terms.ravel())


def _widened(entries: NDArray[Any], width: int) -> NDArray[Any]:
    lacking = width - entries.shape[2]
    return np.pad(entries, [(0, 0), (0, 0), (0, lacking)]) if lacking else entries
