"""What a watcher is told by peers, and waiting for one of its samples."""

import asyncio

from gossip_learning.testbed.watch.reading import Reading, Status

FIRST_RELEASE = {"fingerprint": "", "period": 1, "view": [], "rejected": {}} | dict.fromkeys(
    ("cycle", "model_age", "records", "sent", "sent_bytes", "received"), 0
)


def reading(ip, at=0.0, **status):
    """Of a peer that listens on every address, and says no more than the first release did."""
    return Reading(Status(**FIRST_RELEASE | {"address": "0.0.0.0:7470"} | status), ip, at)


async def sample_until(watcher, condition):
    async with asyncio.timeout(60):
        while not condition(point := await watcher.sample()):  # noqa: ASYNC110 - it is a poll
            await asyncio.sleep(0.02)
    return point
