"""A prepared folder: task.toml, test.jsonl, baseline.json, and records/N.jsonl for each peer.

Where peers differ, peers.json has their names, and the peer that each test row belongs to.
"""

import json
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gossip_learning.peer.config import read_task
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.typical import lacking_units
from gossip_learning.protocol.validation import Checked, validated
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.readers.records import read_records
from gossip_learning.testbed.data.dataset import Dataset, with_settings
from gossip_learning.testbed.data.deals import Shares
from gossip_learning.testbed.data.matrix import rarer_class
from gossip_learning.testbed.data.offline import with_units
from gossip_learning.testbed.data.source import NOBODY

PEERS = "peers.json"
BASELINE = "baseline.json"


class _Peers(Checked):
    names: list[str] | None = None
    test_owners: list[Annotated[int, Field(ge=NOBODY)]]


def write_folder(dataset: Dataset, folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists and is not an empty folder; choose another --out"
        )
    (folder / "records").mkdir(parents=True)
    # One stream for all peers, since columns are spelt far faster than single records.
    shares = dataset.shares
    lines = _lines(shares.records if isinstance(shares, Shares) else chain.from_iterable(shares))
    for number, records in enumerate(shares):
        _write(f"{folder}/records/{number}.jsonl", islice(lines, len(records)))
    _write(f"{folder}/test.jsonl", _lines(dataset.test))
    (folder / BASELINE).write_text(json.dumps(dataset.baseline._asdict()) + "\n")
    if dataset.owners is not None:
        peers = _Peers(names=dataset.names, test_owners=dataset.owners.tolist())
        (folder / PEERS).write_text(json.dumps(peers.model_dump(exclude_none=True)) + "\n")
    # Last, so that a folder with a task is a whole one.
    (folder / "task.toml").write_text(dataset.task.to_toml(), encoding="utf-8")


def read_folder(folder: Path, first: int = 0, count: int | None = None) -> Dataset:
    """The peers from number `first` on: `count` of them, or all."""
    if not (folder / "task.toml").is_file():
        raise InputError(f"{folder} has no task.toml; make one with `gossip-testbed prepare`")
    compiled, paths = prepared_task(folder), _record_files(folder)
    total = len(paths)
    end = total if count is None else first + count
    if not first < end <= total:
        raise InputError(f"{folder} has records for peers 0 to {total - 1} only")
    shares = [list(read_records(path, compiled)[0]) for path in paths[first:end]]
    test = read_records(folder / "test.jsonl", compiled)[0]
    notes = [f"{folder}: a prepared folder; {len(shares)} peers; {len(test)} test rows"]
    rare_class = rarer_class(compiled, *shares, test)
    dataset = Dataset(compiled.task, shares, test, notes, rare_class=rare_class)
    has_owners = len(shares) == total and (folder / PEERS).exists()
    return _with_owners(dataset, folder / PEERS) if has_owners else dataset


def prepared_task(folder: Path) -> CompiledTask:
    """An earlier release wrote no units. They come from all records, whichever peers are hosted.

    A learner that needs none gets none, so that its task stays that of daemons which read the file.
    """
    compiled = read_task(folder / "task.toml", to_learn=False)
    if not (compiled.learner.is_model and lacking_units(compiled.task)):
        return compiled.checked()
    records = [r for path in _record_files(folder) for r in read_records(path, compiled)[0]]
    random.Random(0).shuffle(records)
    return CompiledTask(with_units(compiled.task, records)).checked()


def with_learner(dataset: Dataset, settings: Mapping[str, Any]) -> Dataset:
    """A folder's task, with the keys that the user gave in place of its own."""
    own, given = dataset.task.to_dict()["learner"], settings.get("learner", {})
    if given.get("name", own["name"]) != own["name"]:
        own = {"variant": own["variant"]}
    notes = list(dataset.notes)
    task = with_units(dataset.task, dataset.train)
    compiled = with_settings(task, {**settings, "learner": own | given}, notes)
    return replace(dataset, task=compiled.task, notes=notes)


def _with_owners(dataset: Dataset, path: Path) -> Dataset:
    try:
        peers = validated(_Peers, json.loads(path.read_bytes()))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    owners = peers.test_owners
    if len(owners) != len(dataset.test) or max(owners) >= len(dataset.shares):
        raise InputError(
            f"{path} no longer fits test.jsonl and records/; prepare the folder again, or "
            "delete that file to do without own_error"
        )
    return replace(dataset, owners=np.array(owners, np.intp), names=peers.names)


def stored_baseline(folder: Path) -> float | None:
    try:
        return float(json.loads((folder / BASELINE).read_bytes())["baseline_error"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _record_files(folder: Path) -> list[Path]:
    count = sum(1 for _ in (folder / "records").glob("*.jsonl"))
    return [folder / "records" / f"{number}.jsonl" for number in range(count)]


def _lines(records: Iterable[Record]) -> Iterator[str]:
    if isinstance(records, PackedRecords) and not records.are_entries:
        return records.as_lines()
    return (json.dumps(record) + "\n" for record in records)


def _write(path: str, lines: Iterable[str]) -> None:
    """A `Path` and a text file would each cost more than a short file's writing does."""
    with open(path, "wb", 1 << 16) as file:
        file.writelines(map(str.encode, lines))
