"""From a table to records of a given task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gossip_learning.peer.files import read_table, svmlight
from gossip_learning.peer.files.table import ROW_NAMES, Hints, Table, positions
from gossip_learning.protocol.errors import InputError, quoted, suggestion
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Category, Feature, Number, Task, Vector
from gossip_learning.protocol.task.spellings import (
    Scalar,
    as_number,
    is_missing,
    is_unlisted,
    spelling,
)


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
    """`order` names the columns of a table that has no header. Unlabelled rows are left out."""
    task = compiled.task
    names = _names(table, task, order, labelled)
    label = names.index(task.label.name) if labelled else None
    places = [(f, names.index(f.name)) for f in task.features if f.name in names]
    entries = [] if places else _entry_columns(table, task, names)
    if places:
        _check_columns(table, task, names)
    classes = {spelling(name): name for name in compiled.classes}
    records, unlabelled = [], []
    for number, row in enumerate(table.rows):
        features = {feature.name: _value(feature, row[place]) for feature, place in places}
        features |= {key: row[place] for key, place in entries if row[place] is not None}
        record: Record = {"features": features}
        try:
            if label is None:
                compiled.encoder.rows([features], "features")
            elif is_missing(row[label]) and spelling(row[label] or "") not in classes:
                unlabelled.append(table.lines[number])
                continue
            else:
                value = compiled.encoder.example(record | {"label": row[label]}).label
                record["label"] = compiled.classes[int(value)] if classes else value
        except InputError as error:
            raise table.error(number, str(error)) from None
        records.append(record)
    if not records:
        raise InputError(f"{table.source}: no row has a label in column {quoted(task.label.name)}")
    if unlabelled:
        table.notes.append(
            f"{len(unlabelled)} rows without a label are left out, first line {unlabelled[0]}"
        )
    for feature, place in places:
        _note_unlisted(table, feature, place)
    return records


def _note_unlisted(table: Table, feature: Feature, place: int) -> None:
    """They may be new categories, which is fine, or misspelt ones."""
    if isinstance(feature, Category) and feature.values:
        listed = set(map(spelling, feature.values))
        cells = [row[place] if isinstance(row[place], Scalar) else "" for row in table.rows]
        unlisted = {cell for cell in set(cells) if is_unlisted(cell, listed)}
        lines = [line for line, cell in zip(table.lines, cells, strict=True) if cell in unlisted]
        if lines:
            table.notes.append(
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


def _value(feature: Feature, cell: Any) -> Any:
    if isinstance(feature, Number):
        number = as_number(cell)
        return number if number is not None else None if is_missing(cell) else cell
    if isinstance(feature, Category) and cell not in (feature.values or ()) and is_missing(cell):
        return None
    return cell
