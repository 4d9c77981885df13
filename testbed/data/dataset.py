"""A data set dealt out to peers."""

import random
from array import array
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.compiled import CompiledTask, NoRoomError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.protocol.task.schema import Task
from gossip_learning.readers import read_table
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.numbers import unit_key
from gossip_learning.readers.records import to_records
from gossip_learning.readers.table import Table
from gossip_learning.readers.values import ValueReader
from gossip_learning.testbed.data import bundled, ranges
from gossip_learning.testbed.data.central_model import Baseline, fit_baseline
from gossip_learning.testbed.data.deals import Shares, deal
from gossip_learning.testbed.data.inference import describe, infer_task
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.data.selection import keep_top
from gossip_learning.testbed.system.memory import collector_paused

HELD_OUT_SHARE = 0.1
# Bytes. The first is the most that Ethernet carries in one piece, over IPv4 and IPv6 alike.
LARGER_DATAGRAMS = (1452, 4000, 8000, 16_000, 32_000, 65_000)


@dataclass(frozen=True)
class Dataset:
    task: Task
    # Each peer's records.
    shares: Sequence[Sequence[Record]]
    test: Sequence[Record]
    # What was understood, left out and assumed, for the user to read.
    notes: list[str] = field(default_factory=list)

    @cached_property
    def train(self) -> Sequence[Record]:
        """The rows that the peers hold, each once."""
        if isinstance(self.shares, Shares):
            return self.shares.records
        return list({id(record): record for share in self.shares for record in share}.values())

    @cached_property
    def baseline(self) -> Baseline:
        with collector_paused():
            return fit_baseline(self.task, self.train, self.test)

    @property
    def baseline_error(self) -> float:
        return self.baseline.baseline_error


@collector_paused()
def load(options: DataOptions, settings: Mapping[str, Any] | None = None) -> Dataset:
    """`settings` are further keys of the task, such as its learner."""
    if options.test and options.test_rows:
        raise InputError("give either --test or --test-rows")
    table = _read(options)
    reader, test_table = ValueReader(table), None
    if options.test:
        expected = Expected(set(table.columns), widths=[len(table.columns)], quoting=True)
        test_table = read_table(options.test, options.hints, expected)
    task, left_out = infer_task(reader, test_table, options, settings or {})
    compiled = CompiledTask(task) if "max_datagram" in (settings or {}) else _with_room(task)
    task, usual = compiled.task, task.max_datagram
    train = to_records(reader, compiled)
    order = array("I", range(len(train)))
    random.Random(f"rows {options.seed}").shuffle(order)
    train = train.in_order(order)
    if test_table:
        test = to_records(test_reader := ValueReader(test_table), compiled, order=table.names)
        _require_same_units(reader, test_reader)
    else:
        if options.test_rows and options.test_rows >= len(train):
            raise InputError(f"--test-rows must leave some of the {len(train)} rows to train on")
        held_out = options.test_rows or max(round(len(train) * HELD_OUT_SHARE), 1)
        test, train = train[:held_out], train[held_out:]
    notes = [f"{table.source}: {table.format}, {len(table.lines)} rows", *table.notes]
    if not table.has_header:
        notes[0] += ", no header (columns are named by position)"
    notes += [f"{test_table.source}: {note}" for note in test_table.notes] if test_table else []
    if options.top_features:
        whole, task = task, keep_top(task, train, options.top_features)
        notes.append(
            f"kept the top {options.top_features} features by correlation, chosen offline"
            if task != whole
            else "--top-features leaves every feature in; a text counts as one, so see --buckets"
        )
    if options.ranges:
        task = ranges.with_ranges(task, train)
        require_public_ranges(task)
        notes.append(ranges.NOTE)
    if task.max_datagram != usual:
        notes.append(_note_on_room(task.max_datagram, usual))
    notes += describe(task, left_out)
    shares = deal(train, options, compiled.encoder.label, notes)
    source = options.test or f"a seeded {'sample' if options.test_rows else 'tenth'}, held out"
    notes.append(f"{len(shares)} peers; {len(test)} test rows ({source})")
    return Dataset(task, shares, test, notes)


def _with_room(task: Task) -> CompiledTask:
    """With larger datagrams if the usual ones cannot carry its model."""
    for size in LARGER_DATAGRAMS:
        with suppress(NoRoomError):
            return CompiledTask(task)
        task = task.model_copy(update={"max_datagram": size})
    return CompiledTask(task)


def _note_on_room(size: int, usual: int) -> str:
    where = (
        "Ethernet carries them whole" if size == LARGER_DATAGRAMS[0] else "IP will fragment them"
    )
    return f"datagrams of {usual} bytes cannot carry this model, so max_datagram is {size}; {where}"


def _read(options: DataOptions) -> Table:
    path = Path(options.data)
    if options.data.replace("_", "-") in bundled.NAMES and not path.is_file():
        return bundled.bundled_table(options.data.replace("_", "-"))
    named = [options.label] if options.label and not options.label.isdecimal() else []
    return read_table(path, options.hints, Expected(named, quoting=True))


def _require_same_units(train: ValueReader, test: ValueReader) -> None:
    for name, unit in train.units.items():
        other = test.units.get(name)
        if unit and other and unit_key(unit) != unit_key(other):
            raise InputError(
                f"column {quoted(name)} is in {quoted(unit)} in {train.table.source}, but in "
                f"{quoted(other)} in {test.table.source}"
            )
