"""Parquet."""

from decimal import Decimal
from itertools import islice
from typing import Any

import pyarrow.compute
import pyarrow.parquet

from gossip_learning.readers import header
from gossip_learning.readers.limits import UNPACKED
from gossip_learning.readers.table import BATCH_CELLS, BATCH_ROWS, Table

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read(table: Table, data: bytes) -> None:
    table.format, table.place = "Parquet", "row"
    # Its default allocator reserves a gigabyte of address space.
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), pre_buffer=False)
    facts, written = file.metadata, file.schema_arrow.names
    # pandas puts its index last, where it would be taken for the label.
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(written)), key=lambda place: written[place] not in index)
    names = header.column_names([written[place] for place in order], "the schema")
    table.limit.check_shape(facts.num_rows, len(names))
    groups = map(facts.row_group, range(facts.num_row_groups))
    table.limit.check_size(sum(group.total_byte_size for group in groups), UNPACKED)
    rows = min(BATCH_ROWS, max(BATCH_CELLS // len(names), 16))
    for batch in file.iter_batches(rows, use_threads=False):
        first = len(table.lines) + 1
        cells = {name: _cells(batch[place]) for name, place in zip(names, order, strict=True)}
        table.add(range(first, first + batch.num_rows), cells)
        # A value that recurs is stored once, so the file does not say how large it unpacks.
        # A packed number takes four times the room of a digit and its comma.
        table.limit.check_size(sum(c.size for c in table.columns.values()) // 4, UNPACKED)


def _cells(column: Any) -> list[Any]:
    """As JSON would have them, at any depth. A duration is a number of seconds."""
    kind = column.type
    if pyarrow.types.is_dictionary(kind):
        return _cells(column.dictionary_decode())
    if pyarrow.types.is_nested(kind):
        cells = zip(_parts(column), column.is_null().to_pylist(), strict=True)
        return [None if is_null else cell for cell, is_null in cells]
    if pyarrow.types.is_duration(kind):
        ticks = column.view("int64").to_pylist()
        return [count and count / _PER_SECOND[kind.unit] for count in ticks]
    if pyarrow.types.is_timestamp(kind):
        try:
            column = pyarrow.compute.local_timestamp(column)
        except pyarrow.ArrowInvalid:  # the other columns can still be read
            return [f"a time in the unknown zone {kind.tz}"] * len(column)
    if pyarrow.types.is_temporal(kind):
        column = column.cast("string")
    elif pyarrow.types.is_float32(kind):  # by way of its digits, so that 0.1 stays 0.1
        column = column.cast("string").cast("float64")
    return list(map(_scalar, column.to_pylist()))


def _parts(column: Any) -> list[Any]:
    """The cells of a column of structs, maps or lists."""
    kind = column.type
    if pyarrow.types.is_struct(kind):
        rows = zip(*map(_cells, column.flatten()), strict=True)
        return [dict(zip(kind.names, row, strict=True)) for row in rows]
    if pyarrow.types.is_map(kind):
        entries = _parts(column.cast(pyarrow.list_(kind.field(0))))
        return [{str(key): value for key, value in map(dict.values, row)} for row in entries]
    values = iter(_cells(column.flatten()))
    return [list(islice(values, length or 0)) for length in column.value_lengths().to_pylist()]


def _scalar(cell: Any) -> Any:
    if isinstance(cell, bytes):
        return None if "\ufffd" in (text := cell.decode(errors="replace")) else text
    return float(cell) if isinstance(cell, Decimal) else cell
