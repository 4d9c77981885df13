"""Records can be erased from a real disk that has little room left, or none."""

import os
import resource
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from support.processes import http, succeeds, wait_for
from support.tasks import make_task

pytestmark = pytest.mark.limits

DISK = 1 << 20
MARK = "a private note"
OWN_MOUNTS = ["unshare", "--user", "--map-root-user", "--mount"]


@pytest.fixture
def disk(tmp_path):
    """A small file system of a process's own, which is reached through that process's root."""
    (folder := tmp_path / "disk").mkdir()
    mount = f"mount -t tmpfs -o size={DISK} small {folder}"
    if not shutil.which("nsenter") or not succeeds(*OWN_MOUNTS, "sh", "-c", mount):
        pytest.skip("a small disk needs util-linux, and root or user namespaces")
    words = [*OWN_MOUNTS, "sh", "-c", f"{mount} && echo && cat"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        inside = [
            "nsenter",
            f"--target={holder.pid}",
            "--user",
            "--mount",
            "--preserve-credentials",
        ]
        yield Path(f"/proc/{holder.pid}/root{folder}"), inside


def fill(folder, leaving):
    with open(folder / "filler", "ab", buffering=0) as filler:
        with suppress(OSError):
            while filler.write(bytes(4096)):
                pass
        filler.truncate(os.fstat(filler.fileno()).st_size - leaving)


@pytest.mark.parametrize(("records", "free"), [(1, 0), (100, 0), (100, DISK * 3 // 8)])
def test_forgetting_leaves_no_trace_and_a_store_that_opens(
    processes, tmp_path, disk, records, free
):
    folder, inside = disk
    task = tmp_path / "task.toml"
    task.write_text(make_task(features=[{"name": "t", "kind": "text", "buckets": 8}]).to_toml())

    def start():
        return processes.daemon(task, "disk/state", "--capacity", 200, prefix=inside).ready()

    daemon = start()
    for number in range(records):
        record = {"features": [f"{MARK} {number} " * 260], "label": "small"}
        assert http(f"{daemon.url}/v1/records", record)[0] == 200
    assert MARK.encode() in (folder / "state/peer.sqlite3").read_bytes()
    wait_for(lambda: fill(folder, free) or shutil.disk_usage(folder).free == free)

    assert http(f"{daemon.url}/v1/records", method="DELETE") == (200, {"records": 0})
    assert not any(MARK.encode() in path.read_bytes() for path in (folder / "state").iterdir())
    daemon.kill()
    daemon.wait()
    again = start()
    assert (again.status()["records"], again.status()["model_age"]) == (0, 0)
    (folder / "filler").unlink()
    assert http(f"{again.url}/v1/records", record) == (200, {"records": 1})


def test_so_does_it_where_half_of_the_file_cannot_be_written(processes, tmp_path):
    task = tmp_path / "task.toml"
    task.write_text(make_task(features=[{"name": "t", "kind": "text", "buckets": 8}]).to_toml())
    daemon = processes.daemon(task, "state", "--capacity", 200).ready()
    for _ in range(100):
        http(f"{daemon.url}/v1/records", {"features": [MARK * 300], "label": "small"})
    file = tmp_path / "state/peer.sqlite3"
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (file.stat().st_size // 2,) * 2)
    assert http(f"{daemon.url}/v1/records", method="DELETE") == (200, {"records": 0})
    assert MARK.encode() not in file.read_bytes()
    assert http(f"{daemon.url}/v1/records", {"features": ["x"], "label": "small"})[0] == 200
    daemon.kill()
    daemon.wait()
    assert processes.daemon(task, "state").ready().status()["records"] == 1
