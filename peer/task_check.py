"""`gossip-peer check TASK.toml --file SAMPLE`: what a peer would say of these records, and more."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.task.columns import MAX_DENSE_CATEGORIES
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Category, Label, Number, Vector
from gossip_learning.protocol.task.spellings import Finder, is_missing, loosely, spelling
from gossip_learning.protocol.task.typical import as_line, numbers_of, typical_of

# A sample of so many records shows whether `typical` is this many times too wide or too narrow.
FEWEST, FACTOR = 20, 4


def check_sample(compiled: CompiledTask, records: Sequence[Record]) -> dict[str, Any]:
    """The status's `features` and `problem`, and the `lines` that the task should have."""
    fit = compiled.fit
    examples = [fit.example(record, is_new=False) for record in records]
    tally = fit.of_records(examples)
    problem = fit.problem(tally)
    lines = [
        *_categories(compiled, records),
        *_numbers(compiled, examples, fit.mostly_outside(tally)),
    ]
    try:
        for record in records if tally.gaps[1].any() else ():
            fit.example(record)
    except InputError as error:
        problem = f"{problem}; also, " * bool(problem) + f"a peer would refuse it: {error.problem}"
    shares = fit.shares(tally)
    return {"records": len(records), "features": shares, "problem": problem, "lines": lines}


def _categories(compiled: CompiledTask, records: Sequence[Record]) -> Iterator[str]:
    for feature in compiled.task.features:
        if isinstance(feature, Category) and feature.values:
            find = Finder(feature.values).position
            seen = Counter(record["features"].get(feature.name) for record in records)
            new = [v for v, _ in seen.most_common() if not is_missing(v) and find(v) is None]
            spelt = {loosely(value): spelling(value) for value in reversed(new)}
            if len(spelt) > MAX_DENSE_CATEGORIES:  # without a list, they are hashed
                yield as_line(feature.model_copy(update={"values": None}), buckets=1024)
            elif spelt:
                values = [*feature.values, *sorted(spelt.values())]
                yield as_line(feature, values=json.dumps(values, ensure_ascii=False))


def _numbers(
    compiled: CompiledTask, examples: Sequence[Example], outside: list[str]
) -> Iterator[str]:
    dense = np.concatenate([example.row.dense for example in examples])
    for number in numbers_of(compiled.task) if compiled.learner.is_model else ():
        if isinstance(number, Label):
            columns = np.array([[example.label for example in examples]])
        else:
            columns = dense[:, compiled.encoder.places[number.name]].T
        pairs = [*map(typical_of, columns)]
        varies = np.array([len(np.unique(each[~np.isnan(each)])) > 1 for each in columns])
        is_off = _is_off(number, np.array(pairs), varies & (len(examples) >= FEWEST))
        if is_off or number.name in outside:
            typical = json.dumps(pairs if len(set(pairs)) > 1 else pairs[0])
            yield as_line(number, typical=typical.replace(".0,", ",").replace(".0]", "]"))


def _is_off(number: Number | Vector | Label, found: Any, is_telling: Any) -> bool:
    if not (given := number.typical or number.range):
        return True
    ratios = np.diff(given).ravel() / np.diff(found).ravel()
    return bool((is_telling & ((ratios > FACTOR) | (ratios < 1 / FACTOR))).any())
