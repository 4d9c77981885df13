"""`gossip-peer run`: one peer until it is told to stop."""

import asyncio
import ctypes
import signal
import sys
from pathlib import Path
from typing import Any

from gossip_learning.peer.cli.lifecycle import stop_signal
from gossip_learning.peer.cli.systemd import notify_ready
from gossip_learning.peer.monitor import log
from gossip_learning.peer.peer import Peer
from gossip_learning.protocol.errors import InputError

# Constants of mallopt(3).
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


async def serve(task: Path, settings: dict[str, Any]) -> None:
    _give_freed_memory_back()
    stop = stop_signal()
    async with Peer(task, **settings) as peer:
        if sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, peer)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # see `peer.__main__`
        status = peer.status()
        log.info(
            "swarm %r (task %s): gossip on %s, %s; API on %s; records: %d; model age: %d",
            status["swarm"],
            status["fingerprint"],
            peer.address,
            "encrypted" if status["keys"] else "not encrypted",
            peer.url,
            status["records"],
            status["model_age"],
        )
        notify_ready()
        await stop.wait()
    log.info("stopped")


def _give_freed_memory_back() -> None:
    """By default glibc keeps up to 64 MiB for each thread that has once handled a large request."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 2 << 20)
        mallopt(M_TRIM_THRESHOLD, 4 << 20)


def _reload(peer: Peer) -> None:
    try:
        peer.reload_secrets()
    except InputError:
        log.error("%s", peer.status()["problem"])
    else:
        log.info("reloaded; key ids: %s", ", ".join(peer.status()["keys"]) or "none")
