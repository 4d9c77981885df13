"""Records can be erased from a real disk that has little room left, or none."""

import os
import re
import resource
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from support.processes import http, run, succeeds, wait_for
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
    assert http(f"{again.url}/v1/records", record) == (200, {"records": 1, "pushed_out": 0})


@pytest.fixture
def image(tmp_path):
    """An ext4 disk that only its own mount namespace sees, and the file that has its raw bytes."""
    (folder := tmp_path / "disk").mkdir()
    mount = f"mount -o loop {(raw := tmp_path / 'raw')} {folder}"
    if not (succeeds("sh", "-c", f"mkfs.ext4 -q -m 0 {raw} 8M && unshare --mount {mount}")):
        pytest.skip("a disk image needs root, e2fsprogs and loop devices")
    words = ["unshare", "--mount", "sh", "-c", f"{mount} && echo && cat"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        inside = ["nsenter", f"--target={holder.pid}", "--mount"]
        yield Path(f"/proc/{holder.pid}/root{folder}"), inside, raw


@pytest.mark.parametrize("is_full", [False, True])
def test_no_copy_of_an_erased_record_stays_on_the_raw_disk(processes, tmp_path, image, is_full):
    folder, inside, raw = image
    task = tmp_path / "task.toml"
    task.write_text(make_task(features=[{"name": "t", "kind": "text", "buckets": 8}]).to_toml())

    def start():
        return processes.daemon(task, "disk/state", "--capacity", 100, prefix=inside).ready()

    def record(number, name):
        note = f"<{number}> " * (40_000 if number == 7 else 400)
        return {"features": [note], "label": "small", "id": name}

    def on_disk():
        run("sync", "--file-system", folder)
        return {*map(int, re.findall(rb"<(\d+)> <", raw.read_bytes()))}

    daemon, held = start(), {*range(3, 103)} - {4} | {200}
    for number, name in [*((n, n) for n in range(103)), (200, 4)]:
        assert http(f"{daemon.url}/v1/records", record(number, name))[0] == 200
    for number in (5, 7, 102, *range(10, 50)):
        if is_full:
            fill(folder, 0)
        held.remove(number)
        answer = http(f"{daemon.url}/v1/records/{number}", method="DELETE")
        assert answer == (200, {"records": len(held)})
    assert on_disk() == held
    daemon.kill()
    daemon.wait()
    daemon = start()
    assert daemon.status()["records"] == len(held)
    assert http(f"{daemon.url}/v1/records", method="DELETE") == (200, {"records": 0})
    assert on_disk() == set()


def test_forgetting_works_where_half_of_the_file_cannot_be_written(processes, tmp_path):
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
