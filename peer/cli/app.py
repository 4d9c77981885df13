"""`gossip-peer`. Heavy modules are imported by the commands that need them."""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gossip_learning.peer.cli import options as shared
from gossip_learning.peer.cli.lifecycle import (
    prepare_for_daemon,
    run_command,
    run_loop,
    start_logging,
)
from gossip_learning.peer.cli.option_groups import with_groups
from gossip_learning.peer.cli.options import setting
from gossip_learning.peer.http.client import Client
from gossip_learning.protocol.errors import InputError, printable, suggestion
from gossip_learning.protocol.task.spellings import is_unlisted, spelling
from gossip_learning.readers.hints import Hints

DEFAULT_URL = "http://127.0.0.1:7471"
BATCH_SIZE = 200

Features = Annotated[
    list[str] | None,
    typer.Argument(help="NAME=VALUE pairs, or JSON. Without any, standard input is the file."),
]
File = Annotated[Path | None, typer.Option(help="A table: CSV, JSON or another format.")]

app = shared.new_app("One gossip-learning peer, and the commands that talk to it.")


def client_options(
    url: Annotated[str, setting("url", "The peer's HTTP address.", "URL")] = DEFAULT_URL,
    token_file: shared.TokenFile = None,
) -> Client:
    return Client(url, shared.token_in(token_file))


@app.command()
def run(
    task: Annotated[Path, setting("task", "The swarm's task.toml.", "FILE")],
    state: Annotated[Path, setting("state", "Where records, models and the view are kept.", "DIR")],
    records: Annotated[Path | None, setting("records", "Records to start with.", "FILE")] = None,
    capacity: Annotated[int, setting("capacity", "How many records to hold.")] = 1,
    period: Annotated[float | None, setting("period", "Overrides the task's.", "SECONDS")] = None,
    listen: Annotated[str, setting("listen", "For gossip.", "HOST:PORT")] = "127.0.0.1:7470",
    http: Annotated[str, setting("http", "For the API.", "HOST:PORT")] = "127.0.0.1:7471",
    advertise: Annotated[
        str | None, setting("advertise", "Where others reach it, behind NAT.", "HOST:PORT")
    ] = None,
    join: shared.Join = None,
    neighbours_only: Annotated[
        bool, setting("neighbours-only", "Gossip with the --join peers, and no others.")
    ] = False,
    discover: shared.Discover = False,
    via: shared.Via = None,
    key_file: shared.KeyFile = None,
    token_file: shared.TokenFile = None,
    insecure: shared.Insecure = False,
    public_predict: Annotated[bool, setting("public-predict", "Predict without a token.")] = False,
    epsilon: Annotated[
        float | None, setting("epsilon", "Randomise each record: local differential privacy.", "E")
    ] = None,
    save_interval: Annotated[
        float, setting("save-interval", "The longest time between saves of the model.", "SECONDS")
    ] = 10.0,
    plugin: shared.PluginFiles = None,
    log_level: Annotated[str, setting("log-level", "debug, info, warning or error.")] = "info",
) -> None:
    """Run one peer until SIGTERM or Ctrl-C. SIGHUP reads the key and token files again."""
    settings = {name: value for name, value in locals().items() if value is not None}
    prepare_for_daemon()
    from gossip_learning.peer.cli.daemon import serve
    from gossip_learning.peer.cli.systemd import no_restart_after_a_mistake

    with no_restart_after_a_mistake():
        start_logging(settings.pop("log_level"))
        run_loop(serve(settings.pop("task"), settings))


@app.command()
@with_groups(client=client_options, hints=shared.reading_options)
def predict(
    features: Features = None,
    file: File = None,
    voted: Annotated[bool, typer.Option("--voted", help="Let the model cache vote.")] = False,
    *,
    client: Client,
    as_json: shared.Json = False,
    hints: Hints,
) -> None:
    """Ask a running peer for predictions: one line for each case."""
    cases = _cases(client, features, file, hints, labelled=False)
    predictions: list[Any] = []
    for start in range(0, len(cases), BATCH_SIZE):
        instances = [case["features"] for case in cases[start : start + BATCH_SIZE]]
        answer = client.call("POST", "/v1/predict", {"instances": instances, "voted": voted})
        # Printed at the end, so that a failure leaves no part of the answers to pass for all.
        predictions += answer["predictions"] if as_json else map(_line, answer["predictions"])
    print(json.dumps(answer | {"predictions": predictions}) if as_json else "\n".join(predictions))


def _line(prediction: dict[str, Any]) -> str:
    chances = prediction.get("probabilities")
    detail = f"probability {max(chances.values()):.3f}" if chances else ""
    return f"{printable(prediction['label'])}\tscore {prediction['score']:.4g}\t{detail}".rstrip()


@app.command()
@with_groups(client=client_options, hints=shared.reading_options)
def teach(
    features: Features = None,
    label: Annotated[str | None, typer.Option(help="The label of the given features.")] = None,
    file: File = None,
    *,
    client: Client,
    as_json: shared.Json = False,
    hints: Hints,
) -> None:
    """Give a running peer a record, or each one in a file."""
    if label is not None and features in (None, [], ["-"]):
        raise InputError("--label goes with features as arguments; a file has its own labels")
    records = _cases(client, features, file, hints, labelled=True)
    for record in records:
        if label is None and "label" not in record:
            raise InputError("give the record's label with --label")
        answer = client.call(
            "POST", "/v1/records", record | ({} if label is None else {"label": label})
        )
    if features and isinstance(records[0]["features"], dict):
        _warn_of_unlisted(client.call("GET", "/v1/task"), records[0]["features"])
    if len(records) > answer["records"]:
        print(f"only the last {answer['records']} fit the peer's --capacity", file=sys.stderr)
    print(json.dumps(answer) if as_json else f"records held: {answer['records']}")


@app.command()
@with_groups(client=client_options)
def forget(client: Client, as_json: shared.Json = False) -> None:
    """Erase a running peer's records."""
    answer = client.call("DELETE", "/v1/records")
    print(json.dumps(answer) if as_json else "records held: 0")


@app.command()
@with_groups(client=client_options)
def status(client: Client, as_json: shared.Json = False) -> None:
    """Show a running peer's counters and view."""
    answer = client.call("GET", "/v1/status")
    if as_json:
        print(json.dumps(answer))
        return
    width = max(map(len, answer), default=0)
    for name, value in answer.items():
        items = [f"{key} {n}" for key, n in value.items()] if isinstance(value, dict) else value
        shown = ", ".join(items) if isinstance(items, list) else items
        shown = f"{shown:.4g}" if name == "estimated_error" and shown else shown
        print(f"{name:{width}} {'none' if shown in (None, '') else printable(shown)}")


@app.command()
def migrate(
    state: Annotated[Path, setting("state", "The state folder of a stopped peer.", "DIR")],
    task: Annotated[Path, setting("task", "The new task.toml.", "FILE")],
    old_task: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The folder's task, if that is asked for.")
    ] = None,
    drop: Annotated[
        bool, typer.Option("--drop", help="Lose the data for which the new task has no place.")
    ] = False,
    plugin: shared.Plugins = None,
    as_json: shared.Json = False,
) -> None:
    """Carry a peer's records, known peers and weights over to a changed task."""
    from gossip_learning.peer.config import read_task
    from gossip_learning.peer.state.migration import folder

    new = read_task(task)
    outcome = folder.migrate(state, new, read_task(old_task).task if old_task else None, drop)
    print(json.dumps(vars(outcome)) if as_json else "\n".join(map(printable, outcome.lines())))


@app.command()
def check(
    learner: Annotated[
        str, typer.Argument(help="A plug-in's file, or an installed learner's name.")
    ],
) -> None:
    """Try a learner of your own on made-up records."""
    from gossip_learning.peer.learner_check import check_learner
    from gossip_learning.peer.plugins import load_plugin

    for name in load_plugin(Path(learner)) if learner.lower().endswith(".py") else [learner]:
        check_learner(name)
        print(f"{printable(name)}: ok")


@app.command()
def keygen() -> None:
    """Print a new key. It also serves as a token."""
    from gossip_learning.protocol.wire.keys import KEY_SIZE, spell_key

    print(spell_key(os.urandom(KEY_SIZE)))


def _cases(
    client: Client, words: list[str] | None, file: Path | None, hints: Hints, labelled: bool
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
    records, notes = read_records(file or Path("-"), compiled, hints, labelled)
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


def _warn_of_unlisted(task: dict[str, Any], features: dict[str, Any]) -> None:
    for feature in task["features"]:
        value = features.get(feature["name"], "")
        listed = [*map(spelling, feature.get("values", ()))]
        if listed and is_unlisted(value, listed):
            hint = suggestion(str(value), listed)
            print(f"the value of {feature['name']!r} counts as missing; {hint}", file=sys.stderr)


def main() -> None:
    run_command(app)
