"""`gossip-peer check`: what can be found wrong before a peer starts."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from gossip_learning.peer.cli.cases import flaws, show_notes
from gossip_learning.peer.config import read_task
from gossip_learning.peer.learner_check import check_model
from gossip_learning.protocol.errors import InputError, counted, printable, within
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.task import typical
from gossip_learning.protocol.task.columns import MAX_DENSE_CATEGORIES
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.fit import Shares
from gossip_learning.protocol.task.schema import Category
from gossip_learning.protocol.task.spellings import Finder, is_missing, loosely, spelling
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records

# A sample of so many records shows whether `typical` is this many times too wide or too narrow.
FEWEST, FACTOR = 20, 4


def check_task(path: Path, sample: Path | None, hints: Hints, as_json: bool) -> None:
    compiled = read_task(path, to_learn=not sample)
    found: dict[str, Any] = {"fingerprint": compiled.fingerprint.hex(), "problem": None}
    lines = []
    if sample:
        records, notes = read_records(sample, compiled, hints, takes_slips=True)
        show_notes(notes)
        found |= check_sample(compiled, records)
        lines = [f"{sample}: {counted(len(records), 'record')}", *flaws(found["features"])]
        if found["lines"]:
            lines.append("to suit this sample, write in the task:")
            lines += (f"    {line}" for line in found["lines"])
    if as_json or lines:
        print(json.dumps(found) if as_json else "\n".join(map(printable, lines)), flush=True)
    if found["problem"]:
        raise InputError(found["problem"])
    with within(f"task file {path}"):
        compiled.checked()
    if compiled.has_users_model:
        check_model(compiled)
    if not as_json:
        remark = ", but see the suggestion above" if found.get("lines") else ""
        print(f"{printable(path)}: ok{remark}")


class Findings(TypedDict):
    records: int
    # As a peer's status would have them.
    features: dict[str, Shares]
    problem: str | None
    # What the task file should say, to suit the sample.
    lines: list[str]


def check_sample(compiled: CompiledTask, records: Sequence[Record]) -> Findings:
    """What a peer would say of these records, and the lines that would suit the task to them."""
    fit = compiled.fit
    examples = [fit.example(record, is_new=False) for record in records]
    tally = fit.of_records(examples)
    problem, outside = fit.problem(tally), fit.mostly_outside(tally)
    lines = [*_categories(compiled, records), *_numbers(compiled, examples, outside)]
    try:
        for record in compress(records, (example.gaps for example in examples)):
            fit.gaps(record, is_new=True)
    except InputError as error:
        problem = "; also, ".join(
            filter(None, [problem, f"a peer would refuse it: {error.problem}"])
        )
    return Findings(records=len(records), features=fit.shares(tally), problem=problem, lines=lines)


def _categories(compiled: CompiledTask, records: Sequence[Record]) -> Iterator[str]:
    for feature in compiled.task.features:
        if isinstance(feature, Category) and feature.values:
            find = Finder(feature.values).position
            seen = Counter(record["features"].get(feature.name) for record in records)
            new = [v for v, _ in seen.most_common() if not is_missing(v) and find(v) is None]
            spelt = {loosely(value): spelling(value) for value in reversed(new)}
            if len(spelt) > MAX_DENSE_CATEGORIES:  # without a list, they are hashed
                yield typical.as_line(feature.model_copy(update={"values": None}), buckets=1024)
            elif spelt:
                values = [*feature.values, *sorted(spelt.values())]
                yield typical.as_line(feature, values=json.dumps(values, ensure_ascii=False))


def _numbers(
    compiled: CompiledTask, examples: Sequence[Example], outside: list[str]
) -> Iterator[str]:
    dense = np.concatenate([example.row.dense for example in examples])
    values = np.column_stack([dense, [example.label for example in examples]])
    for number in typical.numbers_of(compiled.task) if compiled.learner.is_model else ():
        columns = values[:, typical.place_of(number, compiled.encoder)].T
        pairs = [*map(typical.typical_of, columns)]
        varies = np.array([len(np.unique(each[~np.isnan(each)])) > 1 for each in columns])
        ratios = np.ptp(typical.bounds_of(number), axis=0) / np.ptp(pairs, axis=1)
        is_off = (varies & ((ratios > FACTOR) | (ratios < 1 / FACTOR))).any()
        has_units = number.typical or number.range
        if not has_units or (is_off and len(examples) >= FEWEST) or number.name in outside:
            spelt = json.dumps(pairs if len(set(pairs)) > 1 else pairs[0])
            yield typical.as_line(number, typical=spelt.replace(".0,", ",").replace(".0]", "]"))
