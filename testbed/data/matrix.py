"""Encoded rows as the matrices that central methods take, made a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.testbed.limits import require_memory

BLOCK_ROWS = 1000
BLOCK_CELLS = 1 << 20


def rows_of(compiled: CompiledTask, records: Sequence[Record]) -> Rows:
    shape = len(records), compiled.encoder.dense_width
    require_memory(8 * shape[0] * shape[1], f"{shape[0]:,} encoded rows", "take fewer --peers")
    dense = np.empty(shape)
    # These grow in place, where a concatenation would hold everything twice.
    owners, columns, values = bytearray(), bytearray(), bytearray()
    for block in _blocks(dense, BLOCK_ROWS):
        rows = compiled.encoder.rows([record["features"] for record in records[block]])
        dense[block] = rows.dense
        owners += (rows.owners + block.start).tobytes()
        columns += rows.columns.tobytes()
        values += rows.values.tobytes()
    complete = not any(np.isnan(dense[block]).any() for block in _blocks(dense, BLOCK_CELLS))
    places = np.frombuffer(owners, np.intp), np.frombuffer(columns, np.intp)
    return Rows(dense, *places, np.frombuffer(values), complete)


def labels_of(compiled: CompiledTask, records: Sequence[Record]) -> Floats:
    if isinstance(records, PackedRecords):
        records = replace(records, features={})
    return np.fromiter((compiled.encoder.label(record["label"]) for record in records), np.float64)


def rarer_class(compiled: CompiledTask, *parts: Sequence[Record]) -> int | None:
    """Of two classes. If they are equally common, the second."""
    if len(compiled.classes) != 2:
        return None
    return int(np.concatenate([labels_of(compiled, part) for part in parts]).mean() <= 0.5)


def new_scaler() -> Any:
    from sklearn.preprocessing import StandardScaler  # late, since it is slow to load

    return StandardScaler()


def as_matrices(width: int, *parts: Rows, scaler: Any = None) -> list[Any]:
    """Dense columns are standardised in place as in the first, with the mean for missing values.

    A caller that needs the centers and scales passes a `new_scaler`.
    """
    scaler = scaler or new_scaler()
    with np.errstate(all="ignore"):  # a column may have no values at all
        for rows in parts if parts[0].dense.shape[1] else ():
            blocks = [rows.dense[block] for block in _blocks(rows.dense, BLOCK_CELLS)]
            for block in blocks if rows is parts[0] else ():
                scaler.partial_fit(block)
            for block in blocks:
                block[:] = np.nan_to_num(scaler.transform(block))
    return [_with_sparse_columns(rows, width) for rows in parts]


def _with_sparse_columns(rows: Rows, width: int) -> Any:
    dense = rows.dense
    if dense.shape[1] == width:
        return dense
    starts = np.searchsorted(rows.owners, np.arange(len(dense) + 1)).astype(np.int32)
    entries = rows.values, np.subtract(rows.columns, dense.shape[1], dtype=np.int32), starts
    rest = sparse.csr_array(entries, shape=(len(dense), width - dense.shape[1]))
    return sparse.hstack([sparse.csr_array(dense), rest], format="csr") if dense.size else rest


def _blocks(dense: Floats, most_rows: int) -> Iterator[slice]:
    step = max(min(most_rows, BLOCK_CELLS // max(dense.shape[1], 1)), 1)
    return (slice(start, start + step) for start in range(0, max(len(dense), 1), step))
