"""From a table to records of a given task: which column is which feature."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gossip_learning.protocol.errors import InputError, listing, quoted, suggestion, within
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Label, Sparse, Task, Vector
from gossip_learning.protocol.task.spellings import as_id, loosely
from gossip_learning.readers.cells import looks_numeric
from gossip_learning.readers.formats import svmlight
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.packed import Column, PackedRecords
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.table import ROW_NAMES, Table, positions
from gossip_learning.readers.values import ValueReader

# How alike an unknown column's name and an absent feature's are, for the first to be a misspelling.
MISSPELT = 0.7


def read_records(
    path: Path,
    compiled: CompiledTask,
    hints: Hints | None = None,
    labelled: bool = True,
    id_column: str | None = None,
    takes_slips: bool = False,
) -> tuple[PackedRecords, list[str]]:
    """A file's records, each checked against the task, and notes on how the file was read.

    Unless they are `labelled`, there is one for each row, even for one without any value. A
    category that looks misspelt is refused, unless it `takes_slips`.
    """
    task = compiled.task
    vector = task.sole_vector
    width = vector.size if isinstance(vector, Vector) else len(task.features)
    expected = Expected(
        names={task.label.name, *(feature.name for feature in task.features)},
        nested={f.name for f in task.features if isinstance(f, Vector | Sparse)},
        widths={width + more + (id_column is not None) for more in (1, labelled)},
        cases=not labelled,
    )
    table = read_table(path, hints, expected)
    reader = ValueReader(table, takes_slips)
    ids = () if id_column is None else _take_ids(table, id_column, task)
    records = to_records(reader, compiled, labelled=labelled)
    return replace(records, ids=ids), table.notes


def _take_ids(table: Table, column: str, task: Task) -> list[str]:
    """Unless the task reads that column too, it leaves the table."""
    name = table.find(column)
    rows: dict[str, int] = {}
    for row, cell in enumerate(table.columns[name]):
        with within(f"{table.source}: {table.at(row)}: column {quoted(name)}"):
            text = as_id(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        if (first := rows.setdefault(text, row)) != row:
            raise table.error(row, f"column {quoted(name)} repeats the id of {table.at(first)}")
    if name not in _known_names(task):
        del table.columns[name]
    return list(rows)


def to_records(
    reader: ValueReader, compiled: CompiledTask, order: Sequence[str] = (), labelled: bool = True
) -> PackedRecords:
    """`order` names the columns of a table that has no header. Unlabelled rows are left out."""
    table, task = reader.table, compiled.task
    wanted = _known_names(task)
    outer = {name[:end] for name in wanted for end, dot in enumerate(name) if dot == "."} - wanted
    table.flatten(lambda name, _: name in outer)
    # For each name of the task, its column.
    columns = dict(zip(_names(table, task, order, labelled), table.columns, strict=True))
    present = [feature for feature in task.features if feature.name in columns]
    if present or not task.sole_vector:
        _check_columns(table, task, list(columns))
        features = {f.name: reader.feature(f, columns[f.name]) for f in present}
    else:
        features = {key: reader.entries(name) for key, name in _entries(table, task, columns)}
        with within(table.source):
            compiled.encoder.rows([dict.fromkeys(features, 0)], "its columns")
    labels = reader.label(task.label, columns[task.label.name]) if labelled else None
    table.columns = dict.fromkeys(table.columns, Column())  # their memory is free for the records
    is_blank = np.all([each.is_blank() for each in ([labels] if labels else features.values())], 0)
    what = "a label are left out" if labels else "any value are answered all the same"
    table.note_rows(f"rows without {what}", is_blank)
    rows = np.flatnonzero(~is_blank | (not labels))
    if not len(rows):
        raise InputError(f"{table.source}: no row has a label in column {quoted(task.label.name)}")
    return PackedRecords(features, labels, rows, are_entries=not present)


def _known_names(task: Task) -> set[str]:
    return {task.label.name, *task.ignored, *(feature.name for feature in task.features)}


def _names(table: Table, task: Task, order: Sequence[str], labelled: bool) -> list[str]:
    """The table's columns in the task's names."""
    features = [feature.name for feature in task.features]
    names, is_unmarked = table.names, table.label is None
    if table.format == svmlight.FORMAT and task.sole_vector:
        names[names.index(svmlight.VECTOR)] = features[0]
    elif table.has_header:
        names = _respelt(table, _known_names(task))
    elif is_unmarked and len(order) == len(names):
        names = list(order)
    elif is_unmarked and _known_names(task) == set(positions(len(names))):
        pass
    elif task.sole_vector:
        has_label = labelled or not is_unmarked
        names = [*positions(len(names) - has_label), task.label.name][: len(names)]
    elif len(names) == len(features) + labelled or (
        len(names) == len(features) + 1 and _ends_with_labels(table, task.label)
    ):
        names = [*features, task.label.name][: len(names)]
    else:
        raise InputError(
            f"{table.source} has {len(names)} columns and no header to say which they are; "
            f"expected {len(order) or len(features) + labelled}, or a header"
        )
    if table.label in names and task.label.name not in names:
        names[names.index(table.label)] = task.label.name
    if labelled and task.label.name not in names:
        raise InputError(f"{table.source} has no column {quoted(task.label.name)} for the label")
    return names


def _ends_with_labels(table: Table, label: Label) -> bool:
    """Cases may bring their labels, or a stand-in. Any other further column would shift them."""
    column = table.columns[table.names[-1]]
    cells, classes = [str(cell) for cell in column.sample], {*map(loosely, label.classes or ())}
    fitting = sum(loosely(cell) in classes if classes else looks_numeric(cell) for cell in cells)
    return 2 * fitting >= len(cells) or (len(set(cells)) == 1 and len(cells) > 1)


def _respelt(table: Table, known: set[str]) -> list[str]:
    """A name that differs from an absent one only in case, width or a full stop is that one."""
    absent = {loosely(name): name for name in sorted(known - table.columns.keys())}
    names = []
    for name in table.columns:
        names.append(name if name in known or not absent else absent.pop(loosely(name), name))
        if names[-1] != name:
            table.note(name, f"read as {quoted(names[-1])}")
    return names


def _entries(table: Table, task: Task, columns: dict[str, str]) -> list[tuple[str, str]]:
    """No column is named after the task's only vector, so they are its entries."""
    vector = task.sole_vector
    shift = 0 if table.has_header or not isinstance(vector, Vector) else vector.first - 1
    others = {task.label.name, ROW_NAMES, *task.ignored}
    entries = ((key, name) for key, name in columns.items() if key not in others)
    return [(str(int(key) + shift) if shift else key, name) for key, name in entries]


def _check_columns(table: Table, task: Task, names: list[str]) -> None:
    features, given = [feature.name for feature in task.features], set(names)
    known = _known_names(task) | {ROW_NAMES}
    absent = [name for name in features if name not in given]
    unknown = [name for name in names if name not in known]
    for name in unknown[:100]:
        is_misspelt = difflib.get_close_matches(loosely(name), map(loosely, absent), 1, MISSPELT)
        words = set(re.findall(r"[^\W_]+", loosely(name)))
        if is_misspelt or not words.isdisjoint(map(loosely, absent)) or absent == features:
            hint = suggestion(name, absent)
            raise InputError(f"{table.source}: unknown column {quoted(name)}; {hint}")
    if absent == features:
        raise InputError(f"{table.source} has none of the task's features")
    if unknown:
        table.notes.append(f"not in the task, and left out: {listing(map(quoted, unknown))}")
    if absent:
        table.notes.append(f"no column for {listing(map(quoted, absent))}: read as missing")
