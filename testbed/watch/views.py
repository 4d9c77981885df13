"""What a peer's status says of the network: who is in whose view, and where more peers are.

A view is another program's word. Whatever it says, `--follow` contacts only addresses within the
user's networks, few at a time, and the token goes only where one of our servers has answered
without it.
"""

import asyncio
import functools
import ipaddress
import statistics
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from urllib.parse import urlsplit

import networkx

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.status import Status
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed import console
from gossip_learning.testbed.proxy.relay import Network
from gossip_learning.testbed.watch.peers import port_of

# NewsCast keeps 20 entries, but a list of fixed neighbours can be longer.
MAX_VIEW = 256
# In a small swarm an entry outlives a cut by 50 periods, so an old one is not counted as a link.
# Loss and delay age all entries, so the limit rises with the median peer's freshest entry.
# A peer hears nothing for n times that long about once in 2**n, and would then look cut off.
STALE_PERIODS = 10
TIMES_THE_FRESHEST = 12
MAX_PEERS = 1000
MAX_TRIES_AT_ONCE = 64
# Hosted peers are in views but serve no HTTP, so an address is tried only this often.
RETRY_SECONDS = 60


class Reading:
    """The status of a peer that is up, as it was `at` a time. `ip` is where its URL led."""

    def __init__(self, status: Status, ip: str, at: float) -> None:
        self.status, self.at, self.udp_port = status, at, 0
        with suppress(InputError):
            self.udp_port = HostPort.parse(status["address"]).port
        # Its address in others' views. One that listens on 0.0.0.0 may not know that itself.
        guesses = status["seen_as"] or "", status["address"], str(HostPort(ip, self.udp_port))
        self.gossip = next(filter(None, map(parse_address, guesses)), None)
        # Each entry's age in periods, or 0 for fixed neighbours, which have none.
        ages = status["view_ages"] or dict.fromkeys(status["view"], 0.0)
        entries = ((parse_address(text), ages[text]) for text in list(ages)[:MAX_VIEW])
        self.view = {place: age / status["period"] for place, age in entries if place}
        # A young swarm's model does not answer yet, but its curve is worth seeing.
        self.may_have_model = status["model_age"] > 0 or status["sharing"] == "learning"
        self.started = at - status["cycle"] * status["period"]
        self.counts = status["cycle"], status["sent"], status["received"], status["sent_bytes"]

    def has_restarted_since(self, earlier: "Reading") -> bool:
        return any(now < then for now, then in zip(self.counts, earlier.counts, strict=True))


def parse_address(text: str) -> Address | None:
    """Only a numeric address at which a peer can listen. IPv4 inside IPv6 comes out as IPv4."""
    with suppress(ValueError, InputError):
        if address.is_possible(place := address.pack(*HostPort.parse(text))):
            return place
    return None


def links_of(up: Mapping[str, Reading]) -> dict[str, dict[str, object]]:
    """For each URL: its `address` in views, its `links` and `stale_links`, and its `group`.

    Links make groups, of which a partition has several. They count from 1, in the URLs' order.
    """
    freshest = [min(reading.view.values()) for reading in up.values() if reading.view]
    limit = max(STALE_PERIODS, TIMES_THE_FRESHEST * statistics.median_low(freshest or [0]))
    links = {url: [e for e, age in up[url].view.items() if age <= limit] for url in up}
    graph = networkx.Graph({url: [up[url].gossip or url, *links[url]] for url in up})
    groups = sorted(sorted(part & up.keys()) for part in networkx.connected_components(graph))
    return {
        url: {
            "address": address.show(gossip) if (gossip := up[url].gossip) else None,
            "links": [*map(address.show, links[url])],
            "stale_links": [address.show(e) for e, age in up[url].view.items() if age > limit],
            "group": number,
        }
        for number, group in enumerate(groups, 1)
        for url in group
    }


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
        self._warn_once = functools.cache(console.warn)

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
                if len(listed) >= MAX_PEERS:
                    self._warn_once(f"--follow adds no more peers, since {MAX_PEERS} are watched")
                if len(self._tries) >= min(MAX_TRIES_AT_ONCE, MAX_PEERS - len(listed)):
                    return
                self._tried_at[url] = now
                self._tries[url] = asyncio.ensure_future(self._is_served(url))
