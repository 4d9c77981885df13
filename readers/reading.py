"""From a file to its table, by the reader of its format.

A reader whose library is optional, or slow to load, is imported only for a file that needs it.
"""

import re
from pathlib import Path

from gossip_learning.protocol.errors import InputError, within
from gossip_learning.readers.decoding import Text, guess_encoding, read_bytes
from gossip_learning.readers.formats import arff, json_text, refusals, svmlight
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.table import Table


def read_table(path: Path, hints: Hints | None = None, expected: Expected | None = None) -> Table:
    """The format is recognised by content."""
    table = Table(str(path), hints or Hints(), expected or Expected())
    with within(str(path)):
        _fill(table, read_bytes(path, table.limit, table.notes))
        if not table.lines:
            raise InputError("it has no rows of data")
    return table


def _fill(table: Table, data: bytes) -> None:
    hints = table.hints
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # any other zip is unpacked by now
        with refusals.reading("an office document", "python-calamine"):
            from gossip_learning.readers.formats import workbook

            return workbook.read(table, data)
    if hints.sheet is not None:
        table.notes.append("it is no workbook, so --sheet does not apply")
    if data.startswith(b"PAR1\x15") or data[:4] == data[-4:] == b"PAR1":
        with refusals.reading("a Parquet file", "pyarrow"):
            from gossip_learning.readers.formats import parquet

            return parquet.read(table, data)
    refusals.refuse(refusals.BINARY, data[: refusals.HEAD].decode("latin-1"))
    text = Text(data, hints.encoding or guess_encoding(data, table.notes), hints.skip_lines)
    if not hints.separator:
        refusals.refuse(refusals.TEXT, text.head(), re.IGNORECASE)
        if json_text.recognises(text):
            return json_text.read(table, text)
    table.limit.check_shape(text.line_count())
    if not hints.separator and arff.recognises(text):
        return arff.read(table, text)
    if not hints.separator and svmlight.recognises(text):
        return svmlight.read(table, text)
    from gossip_learning.readers.formats import delimited

    return delimited.read(table, text)
