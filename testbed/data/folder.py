"""A prepared folder: task.toml, test.jsonl, baseline.json, and records/N.jsonl for each peer."""

import json
from collections.abc import Iterable
from pathlib import Path

from gossip_learning.peer.config import read_task
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.records import read_records
from gossip_learning.testbed.data.dataset import Dataset

BASELINE = "baseline.json"


def write_folder(dataset: Dataset, folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists and is not an empty folder; choose another --out"
        )
    (folder / "records").mkdir(parents=True)
    for number, records in enumerate(dataset.shares):
        _write_records(folder / "records" / f"{number}.jsonl", records)
    _write_records(folder / "test.jsonl", dataset.test)
    (folder / BASELINE).write_text(json.dumps(dataset.baseline._asdict()) + "\n")
    # Last, so that a folder with a task is a whole one.
    (folder / "task.toml").write_text(dataset.task.to_toml(), encoding="utf-8")


def read_folder(folder: Path, first: int = 0, count: int | None = None) -> Dataset:
    """The peers from number `first` on: `count` of them, or all."""
    if not (folder / "task.toml").is_file():
        raise InputError(f"{folder} has no task.toml; make one with `gossip-testbed prepare`")
    compiled = read_task(folder / "task.toml")
    total = peer_count(folder)
    end = total if count is None else first + count
    if not first < end <= total:
        raise InputError(f"{folder} has records for peers 0 to {total - 1} only")
    paths = (folder / "records" / f"{number}.jsonl" for number in range(first, end))
    shares = [list(read_records(path, compiled)[0]) for path in paths]
    return Dataset(compiled.task, shares, read_records(folder / "test.jsonl", compiled)[0])


def stored_baseline(folder: Path) -> float | None:
    try:
        return float(json.loads((folder / BASELINE).read_bytes())["baseline_error"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def peer_count(folder: Path) -> int:
    return sum(1 for _ in (folder / "records").glob("*.jsonl"))


def _write_records(path: Path, records: Iterable[Record]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)
