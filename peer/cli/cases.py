"""The cases and records that a client command is given: as arguments, or in a file."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gossip_learning.peer.http.client import Client
from gossip_learning.protocol.errors import InputError, printable, suggestion
from gossip_learning.protocol.task.spellings import is_unlisted, spelling
from gossip_learning.readers.hints import Hints


def given_cases(
    client: Client,
    words: list[str] | None,
    file: Path | None,
    hints: Hints,
    labelled: bool,
    id_column: str | None = None,
) -> Sequence[dict[str, Any]]:
    if words and file:
        raise InputError("give either features or --file")
    if words and words != ["-"]:
        return [_case(words)]
    if not file and not words and sys.stdin.isatty():
        raise InputError("give features as NAME=VALUE pairs or JSON, or give --file")
    from gossip_learning.protocol.task.compiled import CompiledTask
    from gossip_learning.protocol.task.schema import Task
    from gossip_learning.readers.records import read_records

    # Reading takes only the features and the label, so the peer's learner need not be installed.
    task = Task.from_dict(client.call("GET", "/v1/task") | {"learner": {}})
    compiled = CompiledTask(task, sliced=False)
    records, notes = read_records(file or Path("-"), compiled, hints, labelled, id_column)
    for note in notes:
        print(printable(note), file=sys.stderr)
    return records


def _case(words: list[str]) -> dict[str, Any]:
    if len(words) == 1 and words[0].lstrip().startswith(("{", "[")):
        try:
            given = json.loads(words[0])
        except (ValueError, RecursionError) as error:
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


def warn_of_unlisted(task: dict[str, Any], features: dict[str, Any]) -> None:
    for feature in task["features"]:
        value = features.get(feature["name"], "")
        listed = [*map(spelling, feature.get("values", ()))]
        if listed and is_unlisted(value, listed):
            hint = suggestion(str(value), listed)
            print(f"the value of {feature['name']!r} counts as missing; {hint}", file=sys.stderr)
