"""What a watcher is told by peers, and waiting for one of its samples."""

import asyncio

from gossip_learning.testbed.watch.views import Reading

COUNTS = ("cycle", "model_age", "records", "sent", "sent_bytes", "received")
NEW_PEER = {
    **dict.fromkeys((*COUNTS, "estimated_peers", "estimated_records"), 0),
    **dict.fromkeys(("reachable", "problem", "estimated_error", "seen_as")),
    **dict.fromkeys(("fingerprint", "version", "host"), ""),
    **{"view": [], "view_ages": {}, "rejected": {}, "refused_senders": {}},
    **{"address": "0.0.0.0:7470", "period": 1, "sharing": "waiting"},
}


def reading(ip, at=0.0, **status):
    """Of a peer that listens on every address."""
    return Reading(NEW_PEER | status, ip, at)


async def sample_until(watcher, condition):
    async with asyncio.timeout(60):
        while not condition(point := await watcher.sample()):  # noqa: ASYNC110 - it is a poll
            await asyncio.sleep(0.02)
    return point
