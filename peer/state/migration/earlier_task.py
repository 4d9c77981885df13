"""Finds the task of a folder that kept only its fingerprint, by undoing likely edits.

The fingerprint confirms a guess, so a wrong one is never used.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners import available
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task

Table: TypeAlias = dict[str, Any]

# The search ends when its guesses have had so many features and listed values in all.
EFFORT = 200_000
LEAST_EFFORT_OF_A_GUESS = 20


def guess_earlier_task(
    new: Task, name: str, fingerprint: bytes, held: Sequence[Record]
) -> Task | None:
    start: Table = new.to_dict() | {"name": name}
    size = sum(1 + len(feature.get("values", ())) for feature in start["features"])
    tries = EFFORT // max(size, LEAST_EFFORT_OF_A_GUESS) + 2
    pending = deque([iter([start]), _with_the_features_of(held, start)])
    seen = set()
    while pending and tries > 0:
        for guess in pending.popleft():
            with suppress(InputError):
                task = Task.from_dict(guess)
                if (found := task.fingerprint()) == fingerprint:
                    return task
                if found not in seen:
                    seen.add(found)
                    pending.append(_undone(guess))
            if (tries := tries - 1) <= 0:
                break
    return None


def _with_the_features_of(held: Sequence[Record], table: Table) -> Iterator[Table]:
    """A record names them all, in order. One that is gone is guessed from the record's value."""
    known = {feature["name"]: feature for feature in table["features"]}
    for record in held[:1]:
        features = [
            known.get(name, {"name": name, "kind": "text" if isinstance(value, str) else "number"})
            for name, value in record["features"].items()
        ]
        yield table | {"features": features}


def _undone(table: Table) -> Iterator[Table]:
    for name, variant in product(available(), ("mu", "rw", "um")):
        yield table | {"learner": {"name": name, "variant": variant}}
    for classes in _shortened(table["label"].get("classes", [])):
        yield table | {"label": table["label"] | {"classes": classes}}
    features = table["features"]
    for fewer in _shortened(features):
        yield table | {"features": fewer}
    for position, feature in enumerate(features):
        for values in _shortened(feature.get("values", [])):
            changed = [
                *features[:position],
                feature | {"values": values},
                *features[position + 1 :],
            ]
            yield table | {"features": changed}


def _shortened(items: list[Any]) -> Iterator[list[Any]]:
    """Without its end, which is where most additions go; then without any one item."""
    yield from (items[:count] for count in reversed(range(1, len(items))))
    yield from (items[:position] + items[position + 1 :] for position in range(len(items) - 1))
