"""Stored records in the terms of another task. Values go by their features' names."""

from collections import Counter
from collections.abc import Callable, Sequence

from gossip_learning.protocol.errors import InputError, counted, listing, quoted
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Feature, Task, Vector
from gossip_learning.protocol.task.spellings import is_missing


def carry_records(
    held: Sequence[Record], new: CompiledTask, randomised_for: Task | None
) -> tuple[list[Record], list[str]]:
    """The records, and what is lost of them, in words that show no value.

    A randomised copy's values stay as they are, or are lost: they mean what that task made them.
    """
    features = {feature.name: feature for feature in new.task.features}
    usable = features.keys()
    if randomised_for:
        meanings = {(feature.name, meaning(feature)) for feature in randomised_for.features}
        usable = {n: f for n, f in features.items() if (n, meaning(f)) in meanings}.keys()
    records: list[Record] = []
    lost: Counter[str] = Counter()
    for record in held:
        if not has_a_place(record, new):
            continue
        values: dict[str, object] = {} if randomised_for else dict.fromkeys(features)
        for name, value in record["features"].items():
            if name in usable:
                fitted = _fitted(value, features[name], is_copy=bool(randomised_for))
                values[name] = fitted if _is_taken(new.encoder.columns[name].read, fitted) else None
            lost[name] += _amount(values.get(name)) < _amount(value)
        records.append(record | {"features": values})
    losses = []
    if unlabelled := len(held) - len(records):
        losses.append(f"{counted(unlabelled, 'record')} with another label")
    if lost := +lost:
        names = (f"{quoted(name)} in {counted(count, 'record')}" for name, count in lost.items())
        losses.append(f"the value of {listing(names)}")
    return records, losses


def has_a_place(record: Record, new: CompiledTask) -> bool:
    return _is_taken(new.encoder.label, record["label"])


def meaning(feature: Feature) -> tuple[object, ...]:
    """What must stay for its encoded values to mean the same."""
    return feature.kind, getattr(feature, "cut", None), getattr(feature, "first", None)


def _fitted(value: object, feature: Feature, is_copy: bool) -> object:
    """A vector at its new size. What a list or a copy does not have is missing, and not zero."""
    if not isinstance(feature, Vector):
        return value
    if isinstance(value, list):
        return (value + [None] * (feature.size - len(value)))[: feature.size]
    if not isinstance(value, dict):
        return value
    indices = range(feature.first, feature.first + feature.size)
    unknown = dict.fromkeys(map(str, feature.indices)) if is_copy else {}
    return unknown | {key: x for key, x in value.items() if key.isdecimal() and int(key) in indices}


def _is_taken(read: Callable[[object], object], value: object) -> bool:
    try:
        read(value)
    except InputError:
        return False
    return True


def _amount(value: object) -> int:
    """How many numbers or texts it holds."""
    if isinstance(value, dict | list):
        return sum(map(_amount, value.values() if isinstance(value, dict) else value))
    return not is_missing(value)
