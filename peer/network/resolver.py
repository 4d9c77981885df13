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

    def publish(name: HostPort, usable: list[Address]) -> None:
        known[name] = usable
        on_addresses([address for addresses in known.values() for address in addresses])

    async def follow(name: HostPort) -> None:
        pause = FIRST_PAUSE
        while True:
            found = await resolve(name)
            usable = [
                address for address in found if len(address) in families and is_possible(address)
            ]
            if usable:
                publish(name, usable)
            elif found:
                warn(str(name), f"{name} has no address that --listen can reach (IPv4 or IPv6?)")
            else:
                warn(str(name), f"cannot resolve {name.host!r}; will keep trying")
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE if usable else MAX_PAUSE_WHILE_UNKNOWN)

    await asyncio.gather(*map(follow, names))
