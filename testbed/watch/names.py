"""What peers are called: by the name in the URL, by reverse DNS, or as they call their host."""

import asyncio
import ipaddress
import re
import socket
from collections import Counter
from collections.abc import Mapping
from urllib.parse import urlsplit

from gossip_learning.peer.network.hosts import ask_name_server
from gossip_learning.testbed.watch.peers import port_of
from gossip_learning.testbed.watch.reading import Reading

# A sample gives new look-ups this long, so that a peer that joins is already named in the event.
PATIENCE_SECONDS = 0.1
MAX_LOOK_UPS = 32
# A host's name without its domain. Docker Swarm puts a replica's number after a dot.
_SHORT_NAME = re.compile(r"(\w[\w-]{0,62}(?:\.\d{1,9}){0,3})(?:\.|\Z)")


class Names:
    def __init__(self) -> None:
        # By IP address and the host's own name, so that an address is looked up again when it
        # passes to another host, as it does among containers.
        self._look_ups: dict[tuple[str, str], asyncio.Future[str]] = {}
        self._hosts: dict[str, str] = {}
        self._found: dict[tuple[str, str], str] = {}
        self._turns = asyncio.Semaphore(MAX_LOOK_UPS)

    async def of(self, peers: Mapping[str, Reading | None]) -> dict[str, str]:
        """A different name for each URL. A peer that is down keeps the one that it had."""
        self._hosts = {
            url: reading.status.host if reading else self._hosts.get(url, "")
            for url, reading in peers.items()
        }
        keys = {url: (urlsplit(url).hostname or "", host) for url, host in self._hosts.items()}
        for key in self._look_ups.keys() - keys.values():
            self._look_ups.pop(key).cancel()
        new = {
            key: asyncio.ensure_future(self._look_up(key[0]))
            for key in {*keys.values()} - self._look_ups.keys()
        }
        self._look_ups |= new
        if new:
            await asyncio.wait(new.values(), timeout=PATIENCE_SECONDS)
        self._found = found = {key: self._best_so_far(key) for key in self._look_ups}
        return _told_apart({url: found[key] or _short(key[1]) for url, key in keys.items()})

    def close(self) -> None:
        for look_up in self._look_ups.values():
            look_up.cancel()

    def _best_so_far(self, key: tuple[str, str]) -> str:
        """While a look-up goes on, use the name that was found before the peer first answered."""
        if self._look_ups[key].done():
            return self._look_ups[key].result()
        return self._found.get(key) or self._found.get((key[0], ""), "")

    async def _look_up(self, host: str) -> str:
        try:
            if ipaddress.ip_address(host).is_loopback:
                return ""
        except ValueError:
            return host
        async with self._turns:
            names = await ask_name_server(lambda: [socket.gethostbyaddr(host)[0]])
        return _short(names[0]) if names else ""


def _short(name: str) -> str:
    """Anything that is not a host's name counts as none."""
    return match[1] if (match := _SHORT_NAME.match(name)) else ""


def _told_apart(names: dict[str, str]) -> dict[str, str]:
    """Peers of one name get their port added, or if that is not enough, their whole address."""
    ports = {url: f"{name}:{port_of(url)}" for url, name in names.items()}
    counts = Counter([*names.values(), *ports.values()])
    shown = {}
    for url, name in names.items():
        place = url.removeprefix("http://")
        unique = (text for text in (name, ports[url]) if counts[text] == 1)
        shown[url] = next(unique, f"{name} ({place})") if name else place
    return shown
