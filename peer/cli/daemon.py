"""`gossip-peer run`: one peer until it is told to stop."""

import asyncio
import ctypes
import logging
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from gossip_learning.peer.cli.lifecycle import prepare_for_daemon, run_loop, stop_signal
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.options import setting
from gossip_learning.peer.settings import Http, Settings, State
from gossip_learning.protocol.errors import InputError

# Constants of mallopt(3).
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3

log = logging.getLogger("gossip_learning")


class Daemon(Settings):
    """Unlike a peer in Python, it always has a folder and an API."""

    state: State
    http: Http = HostPort("127.0.0.1", 7471)


def run(
    *,
    task: Annotated[Path, setting("The swarm's task.toml.", "FILE")],
    settings: Daemon,
    log_level: Annotated[str, setting("debug, info, warning or error.", "LEVEL")] = "info",
) -> None:
    if log_level.upper() not in ("DEBUG", "INFO", "WARNING", "ERROR"):
        raise InputError("--log-level is one of debug, info, warning and error")
    logging.basicConfig(level=log_level.upper(), format="%(asctime)s %(levelname)s %(message)s")
    prepare_for_daemon()
    run_loop(_serve(task, settings))


async def _serve(task: Path, settings: Settings) -> None:
    from gossip_learning.peer.peer import Peer  # late, so that --help and mistakes are quick

    def reload() -> None:
        try:
            peer.reload_secrets()
            log.info("reloaded; key ids: %s", ", ".join(peer.status()["keys"]) or "none")
        except InputError:
            log.error("%s", peer.status()["problem"])

    _give_freed_memory_back()
    stop = stop_signal()
    async with Peer(task, **dict(settings)) as peer:
        if sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # see `peer.__main__`
        status = peer.status()
        secrecy = "encrypted" if status["keys"] else "not encrypted"
        log.info(
            f"swarm {status['swarm']!r} (task {status['fingerprint']}): gossip on {peer.address}, "
            f"{secrecy}; API on {peer.url}; records: {status['records']}; "
            f"model age: {status['model_age']}"
        )
        _notify_ready()
        await stop.wait()
    log.info("stopped")


def _notify_ready() -> None:
    """As sd_notify(3). `systemctl start` waits for it, and so can report a failure."""
    place = os.environ.get("NOTIFY_SOCKET")
    if place and sys.platform == "linux":
        # The variable may be inherited from a service whose socket this process cannot reach.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(b"READY=1", "\0" + place[1:] if place.startswith("@") else place)


def _give_freed_memory_back() -> None:
    """By default glibc keeps up to 64 MiB for each thread that has once handled a large request."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 2 << 20)
        mallopt(M_TRIM_THRESHOLD, 4 << 20)
