"""Reads data files as people have them. A file is read right or refused, never misread silently.

`read_table` finds the cells, and `records` turns them into a task's values. Every guess on the way
leaves a note. Errors name lines and columns but no cell's value, since a daemon logs them.
"""

from pathlib import Path

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers import signatures
from gossip_learning.readers.decoding import Text
from gossip_learning.readers.formats import (
    arff,
    delimited,
    json_text,
    parquet,
    svmlight,
    workbook,
)
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.table import Table
from gossip_learning.readers.unpacking import read_bytes


def read_table(path: Path, hints: Hints | None = None, expected: Expected | None = None) -> Table:
    """The format is recognised by content."""
    table = Table(str(path), hints or Hints(), expected or Expected())
    try:
        _fill(table, read_bytes(path, table.limit, table.notes))
        if not table.lines:
            raise InputError("it has no rows of data")
    except InputError as error:
        raise InputError(f"{path}: {error.problem}", error.advice) from None
    return table


def _fill(table: Table, data: bytes) -> None:
    hints = table.hints
    if workbook.recognises(data):
        return workbook.read(table, data)
    if hints.sheet is not None:
        table.notes.append("it is no workbook, so --sheet does not apply")
    if parquet.recognises(data):
        return parquet.read(table, data)
    signatures.refuse_binary(data)
    text = Text(data, hints.encoding, table.notes, hints.skip_lines)
    if not hints.separator:
        signatures.refuse_text(text.head())
        if json_text.recognises(text):
            return json_text.read(table, text)
    table.limit.check_shape(text.line_count())
    for reader in () if hints.separator else (arff, svmlight):
        if reader.recognises(text):
            reader.read(table, text)
            return None
    return delimited.read(table, text)
