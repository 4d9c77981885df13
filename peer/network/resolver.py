"""Keeps host names resolved, since a seed or the proxy may be down at first, or move."""

import asyncio
from collections.abc import Callable, Collection, Sequence

from gossip_learning.peer.network.hosts import HostPort, resolve
from gossip_learning.protocol.wire.address import Address, is_possible

FIRST_PAUSE = 0.25
MAX_PAUSE_WHILE_UNKNOWN = 5.0
MAX_PAUSE = 30.0


async def keep_resolving(
    names: Sequence[HostPort],
    families: Collection[int],
    on_addresses: Callable[[list[Address]], None],
    warn: Callable[[str, str], None],
) -> None:
    """Runs until cancelled. A name that stops resolving keeps its last addresses."""
    known: dict[HostPort, list[Address]] = {}

    async def follow(name: HostPort) -> None:
        pause = FIRST_PAUSE
        while True:
            found = await resolve(name)
            if usable := [at for at in found if len(at) in families and is_possible(at)]:
                known[name] = usable
                on_addresses([at for addresses in known.values() for at in addresses])
            elif found:
                warn(str(name), f"{name} has no address that --listen can reach (IPv4 or IPv6?)")
            else:
                warn(str(name), f"cannot resolve {name.host!r}; will keep trying")
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE if usable else MAX_PAUSE_WHILE_UNKNOWN)

    await asyncio.gather(*map(follow, names))
