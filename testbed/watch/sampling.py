"""Keeps a watcher sampling, with its dashboard if there is one."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing

from gossip_learning.peer.http.server import serving
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.testbed.experiment.results import Point
from gossip_learning.testbed.watch.dashboard import Dashboard
from gossip_learning.testbed.watch.watcher import Watcher


@asynccontextmanager
async def dashboard(
    watcher: Watcher, where: HostPort, proxy_url: str | None, token: str | None = None
) -> AsyncIterator[str]:
    with hosts.bind(where, socket.SOCK_STREAM) as sock:
        async with serving(Dashboard(watcher, proxy_url).handler(token), sock) as url:
            yield url


async def keep_sampling(
    watcher: Watcher,
    interval: float,
    duration: float | None = None,
    on_point: Callable[[Point], None] | None = None,
) -> None:
    started = time.monotonic()
    with closing(watcher):
        while True:
            began = time.monotonic()
            point = await watcher.sample()
            if on_point:
                on_point(point)
            if duration is not None and time.monotonic() - started >= duration:
                return
            # However slow sampling is, it leaves the machine at least as much time to the peers.
            spent = time.monotonic() - began
            await asyncio.sleep(max(interval - spent, min(spent, interval)))
