"""A data set dealt out to peers."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from gossip_learning.peer.files import read_table
from gossip_learning.peer.files.records import to_records
from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.protocol.task.schema import Feature, Task
from gossip_learning.testbed.data import bundled, ranges
from gossip_learning.testbed.data.central_model import Baseline, fit_baseline
from gossip_learning.testbed.data.deals import deal
from gossip_learning.testbed.data.kinds import KINDS, LeftOut, infer_feature, infer_label
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.data.selection import keep_top
from gossip_learning.testbed.system.memory import collector_paused

HELD_OUT_SHARE = 0.1
LABEL_NAMES = ("label", "class", "target")
# Every class has weights of its own, so more classes get fewer buckets.
BINARY_BUCKETS = 8192
MULTICLASS_BUCKETS = 4096


@dataclass(frozen=True)
class Dataset:
    task: Task
    # Each peer's records.
    shares: list[list[Record]]
    test: list[Record]
    # What was understood, left out and assumed, for the user to read.
    notes: list[str] = field(default_factory=list)

    @cached_property
    def train(self) -> list[Record]:
        """The rows that the peers hold, each once."""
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
    test_table = None
    if options.test:
        test_table = read_table(options.test, options.hints, table.names)
    task, left_out = _infer_task(_widened(table, test_table), options, settings or {})
    rng = random.Random(f"rows {options.seed}")
    compiled = CompiledTask(task)
    train = to_records(table, compiled)
    rng.shuffle(train)
    if test_table:
        test = to_records(test_table, compiled, order=table.names)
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
    notes += _describe(task, left_out)
    shares = deal(train, options, compiled.encoder.label, notes)
    source = options.test or f"a seeded {'sample' if options.test_rows else 'tenth'}, held out"
    notes.append(f"{len(shares)} peers; {len(test)} test rows ({source})")
    return Dataset(task, shares, test, notes)


def _read(options: DataOptions) -> Table:
    path = Path(options.data)
    if options.data.replace("_", "-") in bundled.NAMES and not path.is_file():
        return bundled.bundled_table(options.data.replace("_", "-"))
    named = [options.label] if options.label and not options.label.isdecimal() else []
    return read_table(path, options.hints, named)


def _widened(table: Table, test: Table | None) -> Table:
    """An SVM-light file does not state its width, and the test file may use higher indices."""
    if test is None or not table.format == test.format == "SVM-light":
        return table
    indices = {index: 0.0 for entries, _ in test.rows for index in entries}
    return replace(table, rows=[*table.rows, [indices, None]], lines=[*table.lines, 0])


def _infer_task(
    table: Table, options: DataOptions, settings: Mapping[str, Any]
) -> tuple[Task, dict[str, str]]:
    kinds = {table.find(column): kind for column, kind in options.kinds.items()}
    for kind in set(kinds.values()) - set(KINDS):
        raise InputError(f"--kind takes one of {', '.join(KINDS)}, not {quoted(kind)}")
    left_out = {table.find(column): "as asked" for column in options.ignore}
    usable = [name for name in table.names if name not in left_out]
    if len(usable) < 2:
        raise InputError(f"{table.source}: a label and a feature need two columns")
    name = table.find(options.label) if options.label else table.label or usable[-1]
    label = infer_label(table, name, kinds.get(name))
    buckets = MULTICLASS_BUCKETS if len(label.classes or ()) > 2 else BINARY_BUCKETS
    features: list[Feature] = []
    for column in usable:
        if column != name:
            found = infer_feature(table, column, kinds.get(column), options.buckets, buckets)
            if isinstance(found, LeftOut):
                left_out[column] = found.reason
            else:
                features.append(found)
    left_out.pop(name, None)
    if not features:
        reasons = ", ".join(f"{quoted(column)} ({why})" for column, why in left_out.items())
        raise InputError(f"{table.source}: every column is left out: {reasons}; see --kind")
    swarm = Path(table.source).name.partition(".")[0] or "swarm"
    fields = {"name": swarm, "label": label, "features": features, "ignored": list(left_out)}
    return Task.from_dict(fields | dict(settings)), left_out


def _describe(task: Task, left_out: dict[str, str]) -> list[str]:
    def listed(items: list[str], most: int = 8) -> str:
        return ", ".join(items[:most]) + (f" and {len(items) - most} more" * (len(items) > most))

    by_kind: dict[str, list[str]] = {}
    for feature in task.features:
        width = getattr(feature, "buckets", None) or len(getattr(feature, "keep", None) or ())
        width = width or getattr(feature, "size", None)
        name = quoted(feature.name) + (f" ({width} columns)" if width else "")
        by_kind.setdefault(feature.kind, []).append(name)
    notes = [f"{kind} features: {listed(names)}" for kind, names in by_kind.items()]
    if left_out:
        notes.append(
            "left out: " + ", ".join(f"{quoted(n)} ({why})" for n, why in left_out.items())
        )
    classes = [quoted(name) for name in task.label.classes or ()]
    what = f"classes {listed(classes, 12)}" if classes else "a number to predict (error is RMSE)"
    for feature in task.features:
        if feature.name.lower() in LABEL_NAMES and task.label.name.lower() not in LABEL_NAMES:
            notes.append(
                f"{quoted(feature.name)} is used as a feature; if it is the label, give --label"
            )
    return [*notes, f"label {quoted(task.label.name)}: {what}"]
