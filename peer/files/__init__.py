"""Reads data files as people have them. A file is read right or refused, never misread silently.

Messages name lines and columns but no cell's value, since a daemon's end up in its log.
"""

from collections.abc import Collection
from pathlib import Path

from gossip_learning.peer.files import arff, delimited, json_lines, svmlight
from gossip_learning.peer.files.decoding import read_text
from gossip_learning.peer.files.table import Hints, Table
from gossip_learning.protocol.errors import InputError


def read_table(path: Path, hints: Hints | None = None, names: Collection[str] = ()) -> Table:
    """Recognise the format by content. `names` are column names that a header may hold."""
    hints = hints or Hints()
    try:
        text, notes = read_text(path, hints.encoding)
        lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        del text  # as large as the file
        if arff.recognises(lines):
            table = arff.read(lines)
        elif json_lines.recognises(lines):
            table = json_lines.read(lines)
        elif svmlight.recognises(lines):
            table = svmlight.read(lines)
        else:
            table = delimited.read(lines, hints, names)
        if not table.rows:
            raise InputError("it has no rows of data")
    except InputError as error:
        raise InputError(f"{path}: {error.problem}", error.advice) from None
    table.source = str(path)
    table.notes[:0] = notes
    table.mark_missing(hints.missing)
    return table
