"""`gossip-peer`. Heavy modules are imported by the commands that need them."""

import json
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

from gossip_learning.peer.cli.cases import flaws, given_cases, show_notes
from gossip_learning.peer.cli.lifecycle import limit_threads
from gossip_learning.peer.cli.program import add_commands, execute, new_app
from gossip_learning.peer.http.client import Client, NoAnswerError, batches
from gossip_learning.peer.options import (
    NO_HINTS,
    Json,
    KeyFile,
    Plugins,
    Reading,
    TokenFile,
    flag,
    flags,
    number,
    positional,
    setting,
    switch,
    token_in,
)
from gossip_learning.protocol.errors import InputError, printable, quoted
from gossip_learning.protocol.task.spellings import as_id

BATCH_SIZE, MAX_NOTES = 200, 6
# The predictor's default threshold. Importing it from there would load numpy for every command.
EVEN = 0.5

Url = Annotated[str, setting("The peer's HTTP address.", "URL")]
Features = Annotated[
    str, positional("NAME=VALUE pairs, or JSON. Without any, standard input is the file.")
]
Files = Annotated[tuple[Path, ...], flag("A table in any format; may be repeated.", "FILE")]
Ids = Annotated[tuple[str, ...], flag("A record's id; may be repeated.", "ID")]
Personal = Annotated[bool, switch("The swarm's model, corrected by the peer's own records.")]
Threshold = Annotated[
    float, *number("The probability from which the second class is answered.", 0, 1)
]


@flags()
class Remote(Client):
    """The running peer that a command talks to."""

    def __init__(self, url: Url = "http://127.0.0.1:7471", token_file: TokenFile = None) -> None:
        super().__init__(url, token_in(token_file))


LOCAL = Remote()


def predict(
    *features: Features,
    file: Files = (),
    voted: Annotated[bool, switch("Let the model cache vote.")] = False,
    personal: Personal = False,
    threshold: Threshold = EVEN,
    explain: Annotated[bool, switch("Show each feature's part of the score.")] = False,
    client: Remote = LOCAL,
    as_json: Json = False,
    hints: Reading = NO_HINTS,
) -> None:
    """Ask a running peer for predictions: one line for each case."""
    cases = given_cases(client, features, file, hints, labelled=False)
    manner = {"voted": voted, "personal": personal, "explain": explain, "threshold": threshold}
    predictions: list[Any] = []
    notes: list[str] = []
    for instances in batches((case["features"] for case in cases), BATCH_SIZE):
        answer = client.call("POST", "/v1/predict", {"instances": instances} | manner)
        first, last = len(predictions) + 1, len(predictions) + len(instances)
        which = f"cases {first} to {last}: " if last > 1 else ""
        notes += (which + note for note in answer.get("notes", ()))
        # Printed at the end, so that a failure leaves no part of the answers to pass for all.
        for each in answer["predictions"]:
            predictions.append(each if as_json else _line(each, threshold != EVEN))
    unshown = len(notes) - MAX_NOTES
    show_notes([*notes[:MAX_NOTES], f"and {unshown} more"] if unshown > 0 else notes)
    answer |= {"predictions": predictions} | ({"notes": notes} if notes else {})
    print(json.dumps(answer) if as_json else "\n".join(predictions))


def _line(prediction: dict[str, Any], has_threshold: bool) -> str:
    label, chances = prediction["label"], prediction.get("probabilities")
    cells = [printable(label), f"score {prediction['score']:.4g}"]
    if chances:
        name = json.dumps(label) if isinstance(label, bool) else str(label)
        cells.append(f"probability {chances[name] if has_threshold else max(chances.values()):.3f}")
    if parts := prediction.get("contributions"):
        ranked = sorted(parts.items(), key=lambda part: -abs(part[1]))
        cells.append(f"base {prediction['base']:+.4g}")
        cells += (f"{printable(name)} {part:+.4g}" for name, part in ranked if part)
    return "\t".join(cells)


def teach(
    *features: Features,
    label: Annotated[str | None, flag("The label of the given features.", "LABEL")] = None,
    id: Annotated[str | None, flag("The record's id.", "ID")] = None,
    file: Files = (),
    id_column: Annotated[str | None, flag("The file's column of ids.", "COLUMN")] = None,
    client: Remote = LOCAL,
    as_json: Json = False,
    hints: Reading = NO_HINTS,
) -> None:
    """Give a running peer a record, or all in a file or none. A record replaces one with its id."""
    stated = {key: value for key, value in (("label", label), ("id", id)) if value is not None}
    if is_file := features in ((), ("-",)):
        if label is not None:
            raise InputError("--label goes with features as arguments; a file has its own labels")
        if id is not None:
            raise InputError("--id goes with features as arguments; for a file, give --id-column")
    elif id_column is not None:
        raise InputError("--id-column goes with a file; for one record, give --id")
    try:
        records = given_cases(client, features, file, hints, True, id_column)
        body = client.upload(records) if is_file else next(iter(records)) | stated
        if not is_file and "label" not in body:
            raise InputError("give the record's label with --label")
        # This request keeps them all. From here on, stopping would leave the user in doubt.
        signal.signal(signal.SIGINT, _wait_once)
    except KeyboardInterrupt:
        show_notes(["interrupted; no record was taught"])
        raise
    try:
        answer = client.call("POST", "/v1/records", body)
    except (NoAnswerError, KeyboardInterrupt) as error:
        doubt = "either all was taught or nothing, so see `records` in the status before you repeat"
        raise InputError(str(error) or "interrupted", doubt) from None
    show_notes(answer.get("notes", ()))
    pushed = f"; pushed out: {answer['pushed_out']}" if answer["pushed_out"] else ""
    print(json.dumps(answer) if as_json else f"records held: {answer['records']}{pushed}")


def _wait_once(*_: object) -> None:
    show_notes(["the peer is storing the records; Ctrl-C again stops waiting for its answer"])
    signal.signal(signal.SIGINT, signal.default_int_handler)


def forget(*, id: Ids = (), client: Remote = LOCAL, as_json: Json = False) -> None:
    """Erase a running peer's records, or with --id, some of them."""
    paths = {name: "/" + quote(as_id(name), safe="").replace(".", "%2E") for name in id}
    failures = []
    for name, path in (paths or {"": ""}).items():
        try:
            answer = client.call("DELETE", f"/v1/records{path}")
        except InputError as error:  # a mistyped id must not keep the other records
            failures.append(f"--id {quoted(name)}: {error}" if len(paths) > 1 else str(error))
    if failures:
        others = "the others were forgotten" if len(failures) < len(paths) else ""
        raise InputError("; ".join(failures), others)
    print(json.dumps(answer) if as_json else f"records held: {answer['records']}")


def status(
    *,
    personal: Annotated[bool, switch("Find out whether personal predictions help.")] = False,
    client: Remote = LOCAL,
    as_json: Json = False,
) -> None:
    """Show a running peer's counters and view."""
    answer = client.call("GET", "/v1/status?personal=true" if personal else "/v1/status")
    if as_json:
        print(json.dumps(answer))
        return
    width = max(map(len, answer), default=0)
    answer["features"] = flaws(answer["features"])
    for name, value in answer.items():
        items = [f"{key} {n}" for key, n in value.items()] if isinstance(value, dict) else value
        shown = ", ".join(items) if isinstance(items, list) else items
        shown = f"{shown:.4g}" if name.endswith("_error") and shown else shown
        print(f"{name:{width}} {'none' if shown in (None, '') else printable(shown)}")


def export(
    *,
    out: Annotated[Path, flag("The file to write.", "FILE")],
    personal: Personal = False,
    threshold: Threshold = EVEN,
    client: Remote = LOCAL,
) -> None:
    """Save a running peer's model as ONNX. The extra `onnx` is needed here, not at the peer."""
    from gossip_learning.peer.export import as_onnx

    table = client.call("GET", "/v1/model?personal=true" if personal else "/v1/model")
    if threshold != EVEN:  # only the peer knows whether its learner can take one
        client.call("POST", "/v1/predict", {"instances": [], "threshold": threshold})
    out.write_bytes(as_onnx(table, threshold))
    print(f"wrote {printable(out)}: model age {table['model_age']}")


def migrate(
    *,
    state: Annotated[Path, setting("The state folder of a stopped peer.", "DIR")],
    task: Annotated[Path | None, setting("The new task.toml.", "FILE")] = None,
    write_task: Annotated[
        Path | None, flag("Only write the folder's task, with `typical` values.", "FILE")
    ] = None,
    old_task: Annotated[Path | None, flag("The folder's task, if it is asked for.", "FILE")] = None,
    drop: Annotated[bool, switch("Lose the data for which the new task has no place.")] = False,
    plugin: Plugins = (),
    as_json: Json = False,
) -> None:
    """Carry a peer's records, known peers and weights over to a changed task."""
    from gossip_learning.peer.config import read_task
    from gossip_learning.peer.state.migration import folder

    old = read_task(old_task, to_learn=False).task if old_task else None
    if write_task:
        if drop:
            raise InputError("--write-task changes nothing in the folder, so it takes no --drop")
        old = old or (read_task(task, to_learn=False).task if task else None)
        written, notes = folder.task_with_units(state, old)
        write_task.write_text(written.to_toml(), encoding="utf-8")
        lines = [f"wrote {write_task}; give it to every peer", *(f"note: {n}" for n in notes)]
        summary = {"fingerprint": written.fingerprint().hex(), "notes": notes}
    elif task:
        outcome = folder.migrate(state, read_task(task), old, drop)
        summary, lines = vars(outcome), list(outcome.lines())
    else:
        raise InputError("give the new task with --task, or --write-task FILE")
    print(json.dumps(summary) if as_json else "\n".join(map(printable, lines)))


def check(
    what: Annotated[str, positional("A TASK.toml, a PLUGIN.py or an installed learner.")] = "",
    /,
    *,
    file: Annotated[Path | None, flag("A sample of records for the task.", "FILE")] = None,
    key_file: KeyFile = None,
    token_file: TokenFile = None,
    plugin: Plugins = (),
    as_json: Json = False,
    hints: Reading = NO_HINTS,
) -> None:
    """Check a task and how a sample fits it, a learner of your own, or key and token files."""
    from gossip_learning.peer.cli.checks import check_task
    from gossip_learning.peer.config import read_keys, read_token
    from gossip_learning.peer.learner_check import check_learner
    from gossip_learning.peer.plugins import load_plugin

    if what and (what.lower().endswith(".toml") or file):
        check_task(Path(what), file, hints, as_json)
    elif file or not (what or key_file or token_file):
        raise InputError("name a task file, a plug-in or a learner, or give --key-file")
    elif what:
        for learner in load_plugin(Path(what)) if what.lower().endswith(".py") else [what]:
            check_learner(learner)
            print(f"{printable(learner)}: ok")
    for path, read in ((key_file, read_keys), (token_file, read_token)):
        if path:
            read(path)
            show_notes([f"{path}: ok"])


def keygen() -> None:
    """Print a new key. It also serves as a token."""
    from gossip_learning.protocol.wire.keys import KEY_SIZE, spell_key

    print(spell_key(os.urandom(KEY_SIZE)))


app = new_app("gossip-peer", "One gossip-learning peer, and the commands that talk to it.")
# By name, so that the other commands start without the libraries that its settings need.
add_commands(
    app,
    "gossip_learning.peer.cli.daemon:run",
    help="Run one peer until SIGTERM or Ctrl-C. SIGHUP reads the key and token files again.",
)
add_commands(app, predict, teach, forget, status, export, migrate, check, keygen)


def main() -> None:
    limit_threads()
    execute(app, is_daemon=sys.argv[1:2] == ["run"])
