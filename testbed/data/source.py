"""A table read as a task and its records, before any of them is held out or dealt to a peer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.readers import read_table
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.numbers import unit_key
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.readers.records import to_records
from gossip_learning.readers.table import Table
from gossip_learning.readers.values import ValueReader
from gossip_learning.testbed.data import bundled
from gossip_learning.testbed.data.frames import table_of
from gossip_learning.testbed.data.inference import infer_task
from gossip_learning.testbed.data.matrix import rarer_class
from gossip_learning.testbed.data.options import DataOptions, InMemory
from gossip_learning.testbed.data.sites import Sites, read_sites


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
    reader, test_table = ValueReader(table), None
    if options.test:
        expected = Expected(set(table.columns), widths=[len(table.columns)], quoting=True)
        test_table = _read(options.test, options, expected)
    task, left_out = infer_task(reader, test_table, options)
    sites = read_sites(reader, test_table, options) if options.peer_by else None
    compiled = CompiledTask(task, sliced=False)
    records, test = to_records(reader, compiled), None
    if test_table:
        test = to_records(test_reader := ValueReader(test_table), compiled, order=table.names)
        _require_same_units(reader, test_reader)
    notes = [f"{table.source}: {table.format}, {len(table.lines)} rows", *table.notes]
    if not table.has_header:
        notes[0] += ", no header (columns are named by position)"
    notes += [f"{test_table.source}: {note}" for note in test_table.notes] if test_table else []
    rare = rarer_class(compiled, records, test or ())
    return Source(task, left_out, records, test, sites, rare, notes)


def bundled_name(data: Any) -> str | None:
    name = data.replace("_", "-") if isinstance(data, str) else None
    return name if name in bundled.NAMES and not Path(data).is_file() else None


def _read(data: str | Path | InMemory, options: DataOptions, expected: Expected) -> Table:
    if isinstance(data, InMemory):
        return table_of(data.content, "data" if data is options.data else "test", options.hints)
    if name := bundled_name(data):
        return bundled.bundled_table(name)
    return read_table(Path(data), options.hints, expected)


def _require_same_units(train: ValueReader, test: ValueReader) -> None:
    for name, unit in train.units.items():
        other = test.units.get(name)
        if unit and other and unit_key(unit) != unit_key(other):
            raise InputError(
                f"column {quoted(name)} is in {quoted(unit)} in {train.table.source}, but in "
                f"{quoted(other)} in {test.table.source}"
            )
