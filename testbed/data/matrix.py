"""Encoded rows as the matrices that central methods take, made a block at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.model.units import REACH
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.testbed.limits import require_memory

BLOCK_ROWS, BLOCK_CELLS = 8192, 1 << 19
SAMPLE_ROWS, SAMPLE_CELLS = (1000, 5000), 1 << 21
# Unit-length sparse rows are so short that a penalty which suits the dense columns underfits them.
SPARSE_GAIN = 10**0.5


def in_blocks(compiled: CompiledTask, records: Sequence[Record]) -> Iterator[Rows]:
    encoder = compiled.encoder
    step = min(BLOCK_ROWS, BLOCK_CELLS // (encoder.dense_width + 1) + 1)
    for block in (records[start : start + step] for start in range(0, len(records), step)):
        if isinstance(block, PackedRecords) and not block.are_entries and len(block) > 9:
            columns = {name: values.take(block.rows) for name, values in block.features.items()}
            yield encoder.by_column(len(block), columns)
        else:
            yield encoder.rows([record["features"] for record in block])


def rows_of(compiled: CompiledTask, records: Sequence[Record]) -> Rows:
    shape = len(records), compiled.encoder.dense_width
    require_memory(8 * shape[0] * shape[1], f"{shape[0]:,} encoded rows", "take fewer --peers")
    dense, start, complete = np.empty(shape), 0, True
    # These grow in place, where a concatenation would hold everything twice.
    owners, columns, values = bytearray(), bytearray(), bytearray()
    for rows in in_blocks(compiled, records):
        dense[start : start + len(rows.dense)] = rows.dense
        owners += (rows.owners + start).tobytes()
        columns += rows.columns.tobytes()
        values += rows.values.tobytes()
        start, complete = start + len(rows.dense), complete and not np.isnan(rows.dense).any()
    places = np.frombuffer(owners, np.intp), np.frombuffer(columns, np.intp)
    return Rows(dense, *places, np.frombuffer(values), complete)


def labels_of(compiled: CompiledTask, records: Sequence[Record]) -> Floats:
    if not (isinstance(records, PackedRecords) and records.labels):
        return np.fromiter((compiled.encoder.label(each["label"]) for each in records), float)
    found = records.labels.take(records.rows)
    if isinstance(found, np.ndarray):
        return found
    return np.fromiter(map(compiled.encoder.label, found[0]), float)[found[1]]


def rarer_class(compiled: CompiledTask, *parts: Sequence[Record]) -> int | None:
    """Of two classes. If they are equally common, the second."""
    if len(compiled.classes) != 2:
        return None
    return int(np.concatenate([labels_of(compiled, part) for part in parts]).mean() <= 0.5)


def sample_of(compiled: CompiledTask, records: Sequence[Record]) -> Sequence[Record]:
    """Enough of them for rough figures, from all over."""
    most = int(np.clip(SAMPLE_CELLS // (compiled.encoder.dense_width + 1), *SAMPLE_ROWS))
    return records[:: (len(records) - 1) // most + 1]


class Scaling(NamedTuple):
    """Standardises the dense columns, and makes a missing value zero."""

    center: Floats
    scale: Floats
    # For the columns that are mostly zero, what brings their zeros back.
    lift: Floats

    @classmethod
    def of(cls, dense: Floats) -> "Scaling":
        known = np.ma.masked_invalid(dense)
        center, spread = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
        scale = np.where(spread > 1e-12 * abs(center), spread, 1.0)
        return cls(center, scale, ((known == 0).mean(axis=0).filled(0) > 0.5) * (center / scale))

    def matrix(self, rows: Rows, width: int, is_lean: bool = False) -> Any:
        """It `is_lean` if it starts with a column of ones, and mostly zero columns stay so."""
        x = (rows.dense - self.center) / self.scale
        if is_lean:
            x = x.clip(-REACH, REACH, out=x) + self.lift
            x = np.hstack([np.ones((len(x), 1)), x], dtype=np.float32)
        np.copyto(x, 0.0, where=np.isnan(x))
        if not (more := width - len(self.center)):
            return sparse.csr_array(x) if is_lean and 2 * (x == 0).sum() > x.size else x
        places = rows.owners.astype(np.int32), (rows.columns - len(self.center)).astype(np.int32)
        rest = sparse.csr_array((rows.values * SPARSE_GAIN, places), (len(x), more), x.dtype)
        return sparse.hstack([sparse.csr_array(x), rest], format="csr")
