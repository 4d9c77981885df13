"""Keeps a watcher sampling."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing

from gossip_learning.testbed.experiment.results import Point
from gossip_learning.testbed.watch.watcher import Watcher

# A young swarm changes fast. It is sampled each period, and then each time it is a tenth older.
SHARE_OF_AGE = 0.1
SHORTEST_INTERVAL = 0.25
ROLL_CALL_INTERVAL = 0.1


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
            if watcher.period is None:
                await _wait_for_a_peer(watcher, max(interval - spent, min(spent, interval)))
            else:
                early = watcher.period * max((point["cycle"] or 0) * SHARE_OF_AGE, 1)
                pace = min(interval, max(early, SHORTEST_INTERVAL))
                await asyncio.sleep(max(pace - spent, min(spent, interval)))


async def _wait_for_a_peer(watcher: Watcher, seconds: float) -> None:
    """Asks often and adds no points, so that the curve has a new swarm's first cycle."""
    end = time.monotonic() + seconds
    while end - time.monotonic() > ROLL_CALL_INTERVAL:
        await asyncio.sleep(ROLL_CALL_INTERVAL)
        if await watcher.call_roll():
            return
    await asyncio.sleep(max(end - time.monotonic(), 0))
