"""Who is in whose view, and the groups that those links make: more than one in a partition."""

import statistics
from collections.abc import Mapping
from typing import Any

from gossip_learning.protocol.wire import address
from gossip_learning.testbed.watch.reading import Reading

# In a small swarm an entry outlives a cut by 50 periods, so an old one is not counted as a link.
# Loss and delay age all entries, so the limit rises with the median peer's freshest entry.
# A peer hears nothing for n times that long about once in 2**n, and would then look cut off.
STALE_PERIODS = 10
TIMES_THE_FRESHEST = 12


def links_of(up: Mapping[str, Reading]) -> dict[str, dict[str, Any]]:
    """For each URL: its `address` in views, its `links` and `stale_links`, and its `group`."""
    views = {url: reading.view for url, reading in up.items()}
    freshest = [min(view.values()) for view in views.values() if view]
    limit = max(STALE_PERIODS, TIMES_THE_FRESHEST * statistics.median_low(freshest or [0]))
    peers: dict[str, dict[str, Any]] = {
        url: {
            "address": address.show(gossip) if (gossip := up[url].gossip) else None,
            "links": [address.show(entry) for entry, age in view.items() if age <= limit],
            "stale_links": [address.show(entry) for entry, age in view.items() if age > limit],
        }
        for url, view in views.items()
    }
    groups = groups_of({url: [p["address"] or url, *p["links"]] for url, p in peers.items()})
    return {url: peer | {"group": groups[url]} for url, peer in peers.items()}


def groups_of(circles: Mapping[str, list[str]]) -> dict[str, int]:
    """Circles with a member in common are one group. Groups count from 1, in the keys' order."""
    leaders: dict[str, str] = {}

    def leader(member: str) -> str:
        while (above := leaders.setdefault(member, member)) != member:
            leaders[member] = leaders[above]
            member = above
        return member

    for first, *others in circles.values():
        for other in others:
            leaders[leader(other)] = leader(first)
    numbers: dict[str, int] = {}
    return {
        key: numbers.setdefault(leader(circles[key][0]), len(numbers) + 1)
        for key in sorted(circles)
    }
