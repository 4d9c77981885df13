"""`watch --follow`: finding more peers in the views of those that are watched.

A view is another program's word. Whatever it says, only addresses within the user's networks are
contacted, few at a time, and the token goes only where one of our servers has answered without it.
"""

import asyncio
import ipaddress
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from urllib.parse import urlsplit

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed import console
from gossip_learning.testbed.proxy.relay import Network
from gossip_learning.testbed.watch.peers import port_of
from gossip_learning.testbed.watch.reading import Reading

MAX_PEERS = 1000
MAX_TRIES_AT_ONCE = 64
# Hosted peers are in views but serve no HTTP, so an address is tried only this often.
RETRY_SECONDS = 60


def parse_network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise InputError(f"--follow {quoted(text)} is not a network like 192.168.1.0/24") from None


def url_of(entry: Address, url: str, udp_port: int, networks: Sequence[Network]) -> str | None:
    """Where to ask an entry in the view of the peer with `url` and `udp_port`, if it is allowed.

    A view has UDP ports only. The HTTP port is taken to lie as far from it as that peer's does.
    """
    ip = ipaddress.ip_address(entry[:-2])
    port = address.unpack(entry)[1] + port_of(url) - udp_port
    if not (0 < port < 1 << 16 and any(ip in network for network in networks)):
        return None
    return f"{urlsplit(url).scheme}://{address.show(address.from_ip(ip.packed, port))}"


class Follower:
    def __init__(
        self, networks: Sequence[Network], is_served: Callable[[str], Awaitable[bool]]
    ) -> None:
        self._networks, self._is_served = networks, is_served
        self._tries: dict[str, asyncio.Future[bool]] = {}
        self._tried_at: dict[str, float] = {}
        self._found: set[str] = set()
        self._has_warned = False

    def current(self, listed: Collection[str], up: Mapping[str, Reading]) -> list[str]:
        """The peers that it has found, while they are up. This waits for nobody."""
        ended = {url: self._tries.pop(url) for url in [*self._tries] if self._tries[url].done()}
        new = {url for url, answer in ended.items() if answer.result()}
        self._found = self._found.intersection(listed) | new
        if self._networks:
            self._try_more({*listed, *new}, up)
        return sorted(new | self._found.intersection(up))

    def close(self) -> None:
        for answer in self._tries.values():
            answer.cancel()

    def _try_more(self, listed: Collection[str], up: Mapping[str, Reading]) -> None:
        now = time.monotonic()
        self._tried_at = {url: at for url, at in self._tried_at.items() if now - at < RETRY_SECONDS}
        known = {reading.gossip for reading in up.values()}
        for source, reading in up.items():
            for entry in reading.view.keys() - known:
                url = url_of(entry, source, reading.udp_port, self._networks)
                if not url or url in listed or url in self._tried_at:
                    continue
                if len(listed) >= MAX_PEERS and not self._has_warned:
                    self._has_warned = True
                    console.warn(f"--follow adds no more peers, since {MAX_PEERS} are watched")
                if len(self._tries) >= min(MAX_TRIES_AT_ONCE, MAX_PEERS - len(listed)):
                    return
                self._tried_at[url] = now
                self._tries[url] = asyncio.ensure_future(self._is_served(url))
