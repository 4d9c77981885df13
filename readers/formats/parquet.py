"""Parquet."""

from decimal import Decimal
from typing import Any

from gossip_learning.readers import header
from gossip_learning.readers.formats.libraries import reading
from gossip_learning.readers.limits import UNPACKED
from gossip_learning.readers.table import BATCH_CELLS, BATCH_ROWS, Table


def recognises(data: bytes) -> bool:
    return data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1"))


def read(table: Table, data: bytes) -> None:
    table.format, table.place = "Parquet", "row"
    with reading("a Parquet file", "pyarrow"):
        import pyarrow.parquet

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
    from pyarrow import string, types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_duration(column.type):
        column = column.view("int64")
    elif types.is_timestamp(column.type):  # without its zone, which needs a database of them
        column = column.cast(f"timestamp[{column.type.unit}]").cast(string())
    elif types.is_temporal(column.type):
        column = column.cast(string())
    elif types.is_float32(column.type):  # by way of its digits, so that 0.1 stays 0.1
        column = column.cast(string()).cast("float64")
    return list(map(_as_in_json, column.to_pylist(maps_as_pydicts="lossy")))


def _as_in_json(cell: Any) -> Any:
    if isinstance(cell, dict):
        return {str(key): _as_in_json(value) for key, value in cell.items()}
    if isinstance(cell, list):
        return list(map(_as_in_json, cell))
    if isinstance(cell, bytes):
        text = cell.decode(errors="replace")
        return None if "\ufffd" in text else text
    return float(cell) if isinstance(cell, Decimal) else cell
