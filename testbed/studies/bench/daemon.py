"""A real `gossip-peer` process to measure."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire.keys import KEY_SIZE, spell_key

# Every daemon finds it in a file named "key".
KEY = os.urandom(KEY_SIZE)
DEPENDENCIES = "import numpy, msgpack, uvloop, aiohttp.web, sqlite3, pydantic.main, nacl.bindings"


@dataclass(frozen=True)
class Daemon:
    process: psutil.Process
    gossip: str
    http: HostPort
    start_seconds: float


def import_seconds() -> float:
    started = time.monotonic()
    subprocess.run([sys.executable, "-c", DEPENDENCIES], check=True)
    return time.monotonic() - started


@contextmanager
def daemon(
    task: Task, records: Sequence[Record], *options: str, period: float = 1
) -> Iterator[Daemon]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "task.toml").write_text(task.to_toml(), encoding="utf-8")
        (folder / "records").write_text("\n".join(map(json.dumps, records)))
        (folder / "key").write_text(spell_key(KEY))
        command = [sys.executable, "-m", "gossip_learning.peer", "run", *options]
        command += ["--task=task.toml", "--state=state", "--records=records", f"--period={period}"]
        command += [f"--capacity={len(records)}", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"]
        started = time.monotonic()
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
            try:
                lines = process.stderr or ()
                found = (re.search(r"gossip on (\S+),.* http://(\S+);", line) for line in lines)
                match = next(filter(None, found), None)
                if match is None:
                    raise InputError("the daemon did not start")
                seconds = time.monotonic() - started
                yield Daemon(
                    psutil.Process(process.pid), match[1], HostPort.parse(match[2]), seconds
                )
            finally:
                process.terminate()
