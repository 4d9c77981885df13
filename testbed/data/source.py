"""A table as a task and its records, before any of them is held out or dealt to a peer."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, counted, listing, printable, quoted
from gossip_learning.protocol.per_peer import Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Feature, Task
from gossip_learning.protocol.task.spellings import is_missing, loosely, spelling
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.readers.quantities import unit_key
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.records import to_records
from gossip_learning.readers.table import Table
from gossip_learning.readers.values import ValueReader
from gossip_learning.testbed.data.frames import BUNDLED, bundled_table, table_of
from gossip_learning.testbed.data.kinds import KINDS, holds_fields, infer_feature, infer_label
from gossip_learning.testbed.data.matrix import rarer_class
from gossip_learning.testbed.data.options import DataOptions, InMemory
from gossip_learning.testbed.data.survey import Categories, Survey, why_blank

LABEL_NAMES = ("label", "class", "target")
# Every class has weights of its own, so more classes get fewer buckets.
BINARY_BUCKETS = 8192
MULTICLASS_BUCKETS = 4096
# In place of a peer's number, for a test row that no peer owns.
NOBODY = -1


@dataclass(frozen=True)
class Sites:
    """From --peer-by: which site, such as a hospital or a phone, each row comes from."""

    names: list[str]
    # For each row of the data, and of the test file or else the data again, its site's place.
    of_rows: Indices
    of_test_rows: Indices


@dataclass(frozen=True)
class Source:
    task: Task
    # The reason for each column that is no feature.
    left_out: dict[str, str]
    records: PackedRecords
    test: PackedRecords | None
    sites: Sites | None
    rare_class: int | None
    notes: list[str]


def read_source(options: DataOptions) -> Source:
    named = [options.label] if options.label and not options.label.isdecimal() else []
    table = _read(options.data, options, Expected(named, quoting=True))
    reader, test_reader = ValueReader(table), None
    if options.test:
        expected = Expected(set(table.columns), widths=[len(table.columns)], quoting=True)
        test_reader = ValueReader(_read(options.test, options, expected))
    test_table = test_reader.table if test_reader else None
    table.flatten(lambda name, column: name not in options.ignore and holds_fields(column))
    options = replace(options, kinds={table.find(c): kind for c, kind in options.kinds.items()})
    site = table.find(options.peer_by) if options.peer_by else None
    task, left_out = _infer_task(reader, test_table, options, site)
    sites = None if site is None else _read_sites(Survey(reader, site, options), test_reader)
    compiled = CompiledTask(task, sliced=False)
    records, test = to_records(reader, compiled), None
    if test_reader:
        test = to_records(test_reader, compiled, order=table.names)
        _require_same_units(reader, test_reader)
    notes = [f"{table.source}: {table.format}, {len(table.lines)} rows", *table.notes]
    if not table.has_header:
        notes[0] += ", no header (columns are named by position)"
    notes += [f"{test_table.source}: {note}" for note in test_table.notes] if test_table else []
    rare = rarer_class(compiled, records, test or ())
    return Source(task, left_out, records, test, sites, rare, notes)


def bundled_name(data: object) -> str | None:
    name = data.replace("_", "-") if isinstance(data, str) else None
    return name if name in BUNDLED and not Path(str(data)).is_file() else None


def _read(data: str | Path | InMemory, options: DataOptions, expected: Expected) -> Table:
    if isinstance(data, InMemory):
        return table_of(data.content, "data" if data is options.data else "test", options.hints)
    if name := bundled_name(data):
        return bundled_table(name)
    return read_table(Path(data), options.hints, expected)


def _require_same_units(train: ValueReader, test: ValueReader) -> None:
    for name, unit in train.units.items():
        other = test.units[name]
        if unit and other and unit_key(unit) != unit_key(other):
            raise InputError(
                f"column {quoted(name)} is in {quoted(unit)} in {train.table.source}, but in "
                f"{quoted(other)} in {test.table.source}"
            )


def _infer_task(
    reader: ValueReader, test: Table | None, options: DataOptions, site: str | None
) -> tuple[Task, dict[str, str]]:
    """With the reason for each column that is left out."""
    table = reader.table
    for column in table.columns:
        if re.search("[\ud800-\udfff]", column):
            raise InputError(f"{table.source}: the name {quoted(column)} is not valid Unicode")
    for kind in set(options.kinds.values()) - set(KINDS):
        raise InputError(f"--kind takes one of {', '.join(KINDS)}, not {quoted(kind)}")
    left_out = {table.find(column): "as asked" for column in options.ignore}
    left_out |= {site: "it names the peers"} if site else {}
    for column in table.columns:
        if column not in left_out and (reason := why_blank(Survey(reader, column, options))):
            left_out[column] = reason
    usable = [name for name in table.columns if name not in left_out]
    if len(usable) < 2:
        advice = (
            "; if it has more, give --separator" if table.format == "CSV with one column" else ""
        )
        raise InputError(f"{table.source}: a label and a feature need two columns{advice}")
    name = table.find(options.label) if options.label else table.label or usable[-1]
    if name == site:
        raise InputError(f"{table.source}: {quoted(name)} cannot be both the label and --peer-by")
    label = infer_label(Survey(reader, name, options))
    buckets = MULTICLASS_BUCKETS if len(label.classes or ()) > 2 else BINARY_BUCKETS
    features: list[Feature] = []
    for column in (column for column in usable if column != name):
        in_test = test.columns.get(column, ()) if test else ()
        found = infer_feature(Survey(reader, column, options), in_test, buckets)
        if isinstance(found, str):
            left_out[column] = found
        else:
            features.append(found)
    left_out.pop(name, None)
    if not features:
        reasons = _with_reasons(left_out)
        raise InputError(f"{table.source}: every column is left out: {reasons}; see --kind")
    swarm = printable(Path(table.source).name.partition(".")[0]) or "swarm"
    fields = {"name": swarm, "label": label, "features": features, "ignored": list(left_out)}
    return Task.from_dict(fields), left_out


def describe(task: Task, left_out: dict[str, str]) -> list[str]:
    by_kind: dict[str, list[str]] = {}
    for feature in task.features:
        width = getattr(feature, "buckets", None) or len(getattr(feature, "keep", None) or ())
        width = width or getattr(feature, "size", None)
        detail = f"{width} columns" if width else ", ".join(getattr(feature, "parts", ()))
        name = quoted(feature.name) + (f" ({detail})" if detail else "")
        by_kind.setdefault(feature.kind, []).append(name)
    notes = [f"{kind} features: {listing(names)}" for kind, names in by_kind.items()]
    if left_out:
        notes.append(f"left out: {_with_reasons(left_out)}")
    classes = listing(map(quoted, task.label.classes or ()), 12)
    what = f"classes {classes}" if classes else "a number to predict (error is RMSE)"
    for name in (feature.name for feature in task.features):
        if name.lower() in LABEL_NAMES and task.label.name.lower() not in LABEL_NAMES:
            notes.append(f"{quoted(name)} is used as a feature; if it is the label, give --label")
    return [*notes, f"label {quoted(task.label.name)}: {what}"]


def _with_reasons(left_out: dict[str, str]) -> str:
    return listing((f"{quoted(column)} ({why})" for column, why in left_out.items()), 50)


def _read_sites(survey: Survey, test: ValueReader | None) -> Sites:
    table, column, cells = survey.table, survey.name, _site_cells(survey)
    found = Categories(Counter(cells))
    is_merged = found.can_merge() and survey.stated is None
    names = found.merged(survey) if is_merged else found.values
    same = loosely if is_merged else spelling
    if not 1 < len(names) <= len(cells) / 2:
        raise InputError(
            f"--peer-by {quoted(column)} has {counted(len(names), 'different value')} in "
            f"{len(cells)} rows; it takes a column that puts the rows into two or more groups, "
            "so that a peer has some to learn from and some to be tested on. Without "
            "--peer-by, each row is a peer"
        )
    places = {same(name): place for place, name in enumerate(names)}

    def located(values: list[str]) -> Indices:
        known = {value: places.get(same(value), NOBODY) for value in set(values)}
        return np.array([known[value] for value in values], np.intp)

    of_rows = of_test = located(cells)
    if test:
        twin = Survey(test, _twin(test.table, table, column), survey.options)
        of_test = located(_site_cells(twin))
        if (of_test == NOBODY).all():
            raise InputError(
                f"no value of {quoted(column)} in {test.table.source} is in {table.source} too, "
                "so no peer would have test rows of its own"
            )
    return Sites([*map(spelling, names)], of_rows, of_test)


def _site_cells(survey: Survey) -> list[str]:
    plain = survey.reader.plain(survey.name)

    def spelt(cell: Any) -> str:
        return "" if is_missing(cell) and cell not in survey.kept else spelling(plain(cell))

    values = survey.reader.scalars(survey.name)
    names = [*map(spelt, values.different())]
    cells = [names[code] for code in values.codes.tolist()]
    if count := cells.count(""):
        raise survey.table.error(
            cells.index(""),
            f"--peer-by {quoted(survey.name)} has a missing value, so the row belongs to no peer "
            f"({counted(count, 'such row')} in all)",
            "fill it in or remove the row, or give a name such as NA to --not-missing",
        )
    return cells


def _twin(test: Table, table: Table, column: str) -> str:
    """The test file's name for that column."""
    if not test.has_header and len(test.columns) == len(table.columns):
        return test.names[table.names.index(column)]
    for name in sorted(test.names, key=column.__ne__):
        if loosely(name) == loosely(column):
            return name
    raise InputError(f"{test.source} needs the column {quoted(column)} too, for --peer-by")
