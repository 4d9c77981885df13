"""From a table to records of a given task."""

import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gossip_learning.peer.files import read_table, svmlight
from gossip_learning.peer.files.column import Column, once_per_text
from gossip_learning.peer.files.table import ROW_NAMES, Hints, Table, positions
from gossip_learning.protocol.errors import InputError, quoted, suggestion
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Category, Feature, Number, Task, Text, Vector
from gossip_learning.protocol.task.spellings import Scalar, is_missing, is_unlisted, spelling


def read_records(
    path: Path, compiled: CompiledTask, hints: Hints | None = None, labelled: bool = True
) -> tuple[list[Record], list[str]]:
    """A file's records, each checked against the task, and notes on how the file was read."""
    task = compiled.task
    table = read_table(path, hints, [task.label.name, *(f.name for f in task.features)])
    return to_records(table, compiled, labelled=labelled), table.notes


def to_records(
    table: Table, compiled: CompiledTask, order: Sequence[str] = (), labelled: bool = True
) -> list[Record]:
    """`order` names the columns of a table that has no header. Unlabelled rows are left out.

    This uses up the table's rows, so that they and the records need not fit in memory together.
    """
    task = compiled.task
    names = _names(table, task, order, labelled)
    places = [(f, table.names[names.index(f.name)]) for f in task.features if f.name in names]
    if places:
        _check_columns(table, task, names)
        keys = [feature.name for feature, _ in places]
        rows = zip(*(_values(f, table.parsed(name)) for f, name in places), strict=True)
        instances = (dict(zip(keys, row, strict=True)) for row in rows)
    else:
        entries = _entry_columns(table, task, names)
        instances = ({k: row[i] for k, i in entries if row[i] is not None} for row in table.rows)
    sound = bool(places) and all(_is_sound(f, table.parsed(name)) for f, name in places)
    unlisted = [note for f, name in places for note in _unlisted_notes(table, f, name)]
    labels = _shared(table.column(table.names[names.index(task.label.name)])) if labelled else None
    table.release_cells()
    records = _records(table, compiled, instances, labels, sound)
    table.notes += unlisted
    return records


def _records(
    table: Table,
    compiled: CompiledTask,
    instances: Iterable[dict[str, Any]],
    labels: list[Any] | None,
    sound: bool,
) -> list[Record]:
    """Each row is checked by encoding it, unless its features are known to be `sound`."""
    encoder = compiled.encoder
    classes = {spelling(name) for name in compiled.classes}
    read_label = once_per_text(encoder.label)
    records, unlabelled = [], []
    for row, features in enumerate(instances):
        if labels and is_missing(labels[row]) and spelling(labels[row] or "") not in classes:
            unlabelled.append(table.lines[row])
            continue
        record: Record = {"features": features}
        try:
            if not sound:
                encoder.rows([features], "features")
            if labels:
                value = read_label(labels[row])
                record["label"] = compiled.classes[int(value)] if classes else value
        except InputError as error:
            raise table.error(row, str(error)) from None
        records.append(record)
    if not records:
        name = quoted(compiled.task.label.name)
        raise InputError(f"{table.source}: no row has a label in column {name}")
    if unlabelled:
        table.notes.append(
            f"{len(unlabelled)} rows without a label are left out, first line {unlabelled[0]}"
        )
    return records


def _values(feature: Feature, column: Column) -> Iterable[Any]:
    """A column's cells as records hold them."""
    if isinstance(feature, Number):
        others = dict.fromkeys(column.gaps)
        if column.words:
            cells = enumerate(column.cells)
            others = {row: cell for row, cell in cells if math.isnan(column.numbers[row])} | others
        # Lazily, so that the numbers can take the memory that the table gives up.
        return map(others.get, itertools.count(), column.numbers)
    values = _shared(column.cells)
    if isinstance(feature, Category):
        for row in column.gaps:
            if values[row] not in (feature.values or ()):
                values[row] = None
    return values


def _shared(cells: list[Any]) -> list[Any]:
    """One object for equal texts: a string kept from every row would pin all the rows' memory."""
    return list(map(once_per_text(lambda cell: cell), cells))


def _is_sound(feature: Feature, column: Column) -> bool:
    """Whether the encoder is sure to accept every cell."""
    if isinstance(feature, Number):
        return not column.words
    return isinstance(feature, Category | Text) and not column.is_nested()


def _unlisted_notes(table: Table, feature: Feature, name: str) -> Iterable[str]:
    """They may be new categories, which is fine, or misspelt ones."""
    if isinstance(feature, Category) and feature.values:
        listed = set(map(spelling, feature.values))
        cells = [cell if isinstance(cell, Scalar) else "" for cell in table.parsed(name).cells]
        unlisted = {cell for cell in set(cells) if is_unlisted(cell, listed)}
        lines = [line for line, cell in zip(table.lines, cells, strict=True) if cell in unlisted]
        if lines:
            yield (
                f"column {quoted(feature.name)}: {len(lines)} values are not among the task's "
                f"categories and count as missing, first line {lines[0]}"
            )


def _names(table: Table, task: Task, order: Sequence[str], labelled: bool) -> list[str]:
    """The table's columns in the task's names."""
    features = [feature.name for feature in task.features]
    names = list(table.names)
    if table.format == "SVM-light" and task.sole_vector:
        names[names.index(svmlight.VECTOR)] = features[0]
    elif not table.has_header:
        count = len(names) - (table.label is not None)
        whole = {*features, *task.ignored, task.label.name}
        if table.label is None and len(order) == count:
            names = list(order)
        elif table.label is None and whole == set(positions(count)):
            pass
        elif task.sole_vector:
            names = positions(count - (labelled and table.label is None)) + [task.label.name] * 2
            names = names[: len(table.names)]
        elif len(names) - len(features) in ((1,) if labelled else (0, 1)):
            names = [*features, task.label.name][: len(names)]
        else:
            raise InputError(
                f"{table.source} has {len(names)} columns and no header to say which they are; "
                f"expected {len(order) or len(features) + labelled}"
            )
    if table.label in names and task.label.name not in names:
        names[names.index(table.label)] = task.label.name
    if labelled and task.label.name not in names:
        raise InputError(f"{table.source} has no column {quoted(task.label.name)} for the label")
    return names


def _entry_columns(table: Table, task: Task, names: list[str]) -> list[tuple[str, int]]:
    """No column is named after a feature, which is fine if they are the entries of its vector."""
    vector = task.sole_vector
    if vector is None:
        _check_columns(table, task, names)
        raise InputError(f"{table.source} has none of the task's features")
    shift = 0 if table.has_header or not isinstance(vector, Vector) else vector.first - 1
    others = {task.label.name, ROW_NAMES, *task.ignored}
    return [
        (str(int(name) + shift) if shift else name, place)
        for place, name in enumerate(names)
        if name not in others
    ]


def _check_columns(table: Table, task: Task, names: list[str]) -> None:
    features = [feature.name for feature in task.features]
    known = {*features, *task.ignored, task.label.name, ROW_NAMES}
    absent = [name for name in features if name not in names]
    for name in names:
        if name not in known and absent:
            hint = suggestion(name, absent)
            raise InputError(f"{table.source}: unknown column {quoted(name)}; {hint}")
        if name not in known:
            table.notes.append(f"column {quoted(name)} is not in the task and is left out")
    if absent:
        table.notes.append(f"no column for {', '.join(map(quoted, absent))}: read as missing")
