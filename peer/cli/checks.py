"""`gossip-peer check`: what can be found wrong before a peer starts."""

import json
from pathlib import Path
from typing import Any

from gossip_learning.peer.cli.cases import flaws, show_notes
from gossip_learning.peer.config import read_keys, read_task, read_token
from gossip_learning.peer.learner_check import check_learner
from gossip_learning.peer.plugins import load_plugin
from gossip_learning.peer.task_check import check_sample
from gossip_learning.protocol.errors import InputError, counted, printable, within
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records


def check_task(path: Path, sample: Path | None, hints: Hints, as_json: bool) -> None:
    compiled = read_task(path, to_learn=not sample)
    found: dict[str, Any] = {"fingerprint": compiled.fingerprint.hex(), "problem": None}
    lines = []
    if sample:
        records, notes = read_records(sample, compiled, hints, takes_slips=True)
        show_notes(notes)
        fit = check_sample(compiled, records)
        found, lines = {**found, **fit}, [f"{sample}: {counted(len(records), 'record')}"]
        lines += flaws(found["features"])
        if fit["lines"]:
            lines += [
                "to suit this sample, write in the task:",
                *(f"    {n}" for n in fit["lines"]),
            ]
    if as_json or lines:
        print(json.dumps(found) if as_json else "\n".join(map(printable, lines)), flush=True)
    if found["problem"]:
        raise InputError(found["problem"])
    with within(f"task file {path}"):
        compiled.checked()
    if not as_json:
        remark = ", but see the suggestion above" * bool(found.get("lines"))
        print(f"{printable(path)}: ok{remark}")


def check_learners(name: str) -> None:
    for each in load_plugin(Path(name)) if name.lower().endswith(".py") else [name]:
        check_learner(each)
        print(f"{printable(each)}: ok")


def check_secrets(key_file: Path | None, token_file: Path | None) -> None:
    for path, read in ((key_file, read_keys), (token_file, read_token)):
        if path:
            read(path)
            show_notes([f"{path}: ok"])
