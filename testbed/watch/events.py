"""What peers are called, and what happened between two samples, in sentences for the curve."""

import asyncio
import ipaddress
import re
import socket
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from gossip_learning.peer.network.hosts import ask_name_server
from gossip_learning.protocol.errors import counted, listing
from gossip_learning.testbed.watch.peers import Caller, Poll, UnreachableError, port_of
from gossip_learning.testbed.watch.views import Reading

# A sample gives new look-ups this long, so that a peer that joins is already named in the event.
PATIENCE_SECONDS = 0.1
MAX_LOOK_UPS = 32
# A host's name without its domain. Docker Swarm puts a replica's number after a dot.
_SHORT_NAME = re.compile(r"(\w[\w-]{0,62}(?:\.\d{1,9}){0,3})(?:\.|\Z)")


class Names:
    """A peer is called by the name in its URL, by reverse DNS, or as it calls its host."""

    def __init__(self) -> None:
        # By URL: what the peer last called its host, and what DNS does.
        self._hosts: dict[str, str] = {}
        self._found: dict[str, str] = {}
        self._look_ups: dict[str, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(MAX_LOOK_UPS)

    async def of(self, peers: Mapping[str, Reading | None]) -> dict[str, str]:
        """A different name for each URL. A peer that is down keeps the one that it had."""
        before = self._hosts
        self._hosts = {u: r.status["host"] if r else before.get(u, "") for u, r in peers.items()}
        # An address can pass to another host, as it does among containers.
        for url in [url for url in before if self._hosts.get(url) != before[url]]:
            self._look_ups.pop(url).cancel()
            if before[url] or url not in peers:
                self._found.pop(url, None)
        if new := peers.keys() - self._look_ups.keys():
            self._look_ups |= {url: asyncio.create_task(self._look_up(url)) for url in new}
            await asyncio.wait([self._look_ups[url] for url in new], timeout=PATIENCE_SECONDS)
        return _told_apart({url: self._found.get(url) or _short(self._hosts[url]) for url in peers})

    async def _look_up(self, url: str) -> None:
        host = urlsplit(url).hostname or ""
        try:
            is_loopback = ipaddress.ip_address(host).is_loopback
        except ValueError:
            self._found[url] = host
            return
        if not is_loopback:
            async with self._turns:
                names = await ask_name_server(lambda: [socket.gethostbyaddr(host)[0]])
            self._found[url] = _short(names[0]) if names else ""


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


class Membership:
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._peers: Mapping[str, Reading | None] = {}
        self._names: Mapping[str, str] = {}
        self._has_begun = False

    def events(self, peers: Mapping[str, Reading | None], names: Mapping[str, str]) -> list[str]:
        """A peer that is down has no reading. The first that answer are the swarm, and no news."""
        was, now = ({url: r for url, r in some.items() if r} for some in (self._peers, peers))
        # One that ran all along, and was only found late, has not joined.
        new = [url for url in now if url in self._peers or now[url].started > self._started]
        changes = {
            "left": [self._names[url] for url in was if url not in now],
            "joined": [names[url] for url in new if url not in was and self._has_begun],
            "restarted": [names[u] for u in now if u in was and now[u].has_restarted_since(was[u])],
        }
        self._peers, self._names, self._has_begun = peers, names, self._has_begun or bool(now)
        return [_sentence(verb, who) for verb, who in changes.items() if who]


def _sentence(verb: str, names: list[str]) -> str:
    names = sorted(names, key=lambda name: (len(name), name))  # so that pi9 comes before pi10
    return f"{counted(len(names), 'peer')} {verb}: {listing(names)}"


class _Faults(BaseModel):
    """The proxy's, now or after one of its latest changes."""

    faults: dict[str, object]
    time: float | None = None
    changes: list["_Faults"] = []


class FaultLog:
    """Asks the proxy, so that it does not matter who made a change."""

    def __init__(self, caller: Caller, proxy_url: str | None) -> None:
        self._caller, self._urls = caller, [f"{proxy_url}/v1/faults"] if proxy_url else []
        self.poll = Poll(self._ask)
        self._last: _Faults | None = None

    async def events(self) -> list[str]:
        state = next(iter((await self.poll.answers(self._urls)).values()), None)
        last, self._last = self._last, state or self._last
        if not (last and state):
            return []
        steps = [last, *(change for change in state.changes if change not in last.changes), state]
        return [
            f"{name} {_spelled(name, before[name])} to {_spelled(name, value)}"
            for before, after in pairwise(step.faults for step in steps)
            for name, value in after.items()
            if value != before.get(name, value)
        ]

    async def _ask(self, url: str) -> _Faults | None:
        with suppress(UnreachableError, ValidationError):
            return _Faults.model_validate(await self._caller.get(url))
        return None


def _spelled(name: str, value: object) -> str:
    match name, value:
        case "delay", [float() | int() as low, float() | int() as high]:
            return f"{low:g}:{high:g} s" if high else "0"
        case "partition", list():
            return counted(len(value), "listed group") if value else "none"
        case _, float():
            return f"{value:g}"
    return str(value)
