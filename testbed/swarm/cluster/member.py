"""What `--hosts` runs on each host: one Dask worker, which lives until standard input closes.

It speaks to `ssh.py` in lines of JSON. The TLS key comes that way, and so is on no command line.
"""

import asyncio
import json
import os
import shutil
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any, NoReturn

import psutil

from gossip_learning.peer.cli.lifecycle import ONE_THREAD, run_loop
from gossip_learning.testbed.experiment.limits import cores
from gossip_learning.testbed.swarm.cluster.installation import installation
from gossip_learning.testbed.swarm.cluster.settings import (
    NO_DASHBOARD,
    SILENCE,
    Credentials,
    set_up_dask,
)

# It starts each line that is ours. A login script may print others.
MARK = "gossip-testbed: "


def main() -> NoReturn:
    os.environ.update(ONE_THREAD | dict(os.environ))
    _say({"installation": installation(), "ip": own_ip(os.environ["SSH_CONNECTION"].split()[2])})
    set_up_dask()
    if not (line := sys.stdin.readline()):
        sys.exit()
    folder = tempfile.mkdtemp(prefix="gossip-testbed-")

    def leave() -> NoReturn:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)  # the helper processes end with their pipes

    def leave_with_the_command() -> None:
        with suppress(OSError):
            sys.stdin.read()
        leave()

    threading.Thread(target=leave_with_the_command, daemon=True).start()
    try:
        run_loop(_work(folder, **json.loads(line)))
    finally:
        leave()


def own_ip(reached_at: str) -> str:
    """That address, or the IPv4 one of the same link: SSH may have come by link-local IPv6."""
    if ":" in reached_at:
        for link in psutil.net_if_addrs().values():
            if any(each.address == reached_at for each in link):
                return next((e.address for e in link if e.family == socket.AF_INET), reached_at)
    return reached_at


async def _work(folder: str, name: str, ip: str, scheduler: str, credentials: list[str]) -> None:
    from distributed import Worker

    worker = Worker(
        scheduler,
        name=name,
        host=f"[{ip}]" if ":" in ip else ip,
        security=Credentials(*credentials).security(),
        nthreads=cores(),
        memory_limit=0,
        local_directory=folder,
        **NO_DASHBOARD,
    )
    try:
        await asyncio.wait_for(worker.start(), SILENCE)
    except Exception as error:
        _say({"problem": str(error.__cause__ or error) or "timed out"})
        return
    worker.http_server.stop()
    _say({"problem": None})
    await worker.finished()


def _say(message: dict[str, Any]) -> None:
    print(MARK + json.dumps(message), flush=True)
