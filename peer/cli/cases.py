"""The cases and records that a client command is given: as arguments, or in a file."""

import os
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from jiter import from_json

from gossip_learning.peer.http.client import Client
from gossip_learning.protocol.errors import InputError, printable
from gossip_learning.readers.hints import Hints


def given_cases(
    client: Client,
    words: tuple[str, ...],
    files: tuple[Path, ...],
    hints: Hints,
    labelled: bool,
    id_column: str | None = None,
) -> Iterable[dict[str, Any]]:
    if words and files:
        raise InputError("give either features or --file")
    if words and words != ("-",):
        return [_case(words)]
    if not files and not words and sys.stdin.isatty():
        raise InputError("give features as NAME=VALUE pairs or JSON, or give --file")
    from gossip_learning.protocol.task.compiled import CompiledTask
    from gossip_learning.protocol.task.schema import Task
    from gossip_learning.readers.records import read_records

    # Reading takes only the features and the label, so the peer's learner need not be installed.
    task = Task.from_dict(client.call("GET", "/v1/task") | {"learner": {}})
    compiled = CompiledTask(task, sliced=False)
    tables, ids = [], set[str]()
    for file in files or [Path("-")]:
        records, notes = read_records(file, compiled, hints, labelled, id_column)
        show_notes(f"{file}: {note}" if files[1:] else note for note in notes)
        if not ids.isdisjoint(records.ids):
            raise InputError(
                f"{file} repeats an id of an earlier file, so one record would be lost"
            )
        tables.append(records)
        ids.update(records.ids)
    return chain.from_iterable(tables)


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(printable(note), file=sys.stderr)


def _case(words: tuple[str, ...]) -> dict[str, Any]:
    if len(words) == 1 and words[0].lstrip().startswith(("{", "[")):
        try:
            given = from_json(os.fsencode(words[0]), catch_duplicate_keys=True)
        except ValueError as error:
            raise InputError(f"the features are not valid JSON: {error}") from None
        return given if isinstance(given, dict) and "features" in given else {"features": given}
    features = {}
    for position, word in enumerate(words, 1):
        name, equals, value = word.partition("=")
        if not equals or name in features:
            problem = "repeats a name" if equals else "is not NAME=VALUE; for a file, give --file"
            raise InputError(f"argument {position} {problem}")
        features[name] = value
    return {"features": features}


def flaws(features: dict[str, dict[str, float]]) -> list[str]:
    """The shares of the status's `features` that are not zero."""
    return [
        f"{name} {100 * share:.3g}% {state}"
        for name, shares in features.items()
        for state, share in shares.items()
        if share
    ]
