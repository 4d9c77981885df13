"""Encoded rows as the matrices that central methods take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from gossip_learning.protocol.learning.model import Floats, Rows
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record


def rows_of(compiled: CompiledTask, records: Sequence[Record]) -> Rows:
    return compiled.encoder.rows([record["features"] for record in records])


def labels_of(compiled: CompiledTask, records: Sequence[Record]) -> Floats:
    return np.array([compiled.encoder.label(record["label"]) for record in records], np.float64)


def as_matrix(rows: Rows, width: int, reference: Rows) -> Any:
    """Dense columns are standardised as in `reference`, with the mean for missing values."""
    dense = rows.dense
    if dense.shape[1]:
        with np.errstate(all="ignore"):  # a column may have no values at all
            dense = np.nan_to_num(StandardScaler().fit(reference.dense).transform(dense))
    if dense.shape[1] == width:
        return dense
    places = (rows.owners, rows.columns - dense.shape[1])
    rest = sparse.csr_array((rows.values, places), shape=(len(dense), width - dense.shape[1]))
    return sparse.hstack([sparse.csr_array(dense), rest], format="csr")
