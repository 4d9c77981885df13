"""`watch --discover`: the peers of one swarm, out of all that announce themselves on the LAN."""

import asyncio
import functools
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from gossip_learning.peer.network.announcement import Announcement, Swarm, nearest
from gossip_learning.peer.network.discovery import Discovery
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.wire import address
from gossip_learning.testbed import console

# The first sample waits until no new peer has answered for QUIET_SECONDS, up to MAX_WAIT_SECONDS.
# In mDNS, a peer that has just answered someone else stays silent for over a second.
QUIET_SECONDS = 2.0
MAX_WAIT_SECONDS = 10.0


class Lan:
    """`wanted` is a fingerprint or a key's id. The swarm is chosen once, when the first is seen."""

    def __init__(self, token: str | None, wanted: str | None) -> None:
        self._token, self._wanted = token, wanted
        self._news = asyncio.Event()
        self._warn_once = functools.cache(console.warn)
        self._discovery = Discovery(self._news.set, lambda topic, text: self._warn_once(text))
        self._swarm: Swarm | None = None

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        async with self._discovery.running():
            with suppress(TimeoutError):
                async with asyncio.timeout(MAX_WAIT_SECONDS):
                    await self._news.wait()
                    while True:
                        self._news.clear()
                        await asyncio.wait_for(self._news.wait(), QUIET_SECONDS)
            yield

    def current(self) -> dict[str, str | None]:
        """Each peer's URL, and what keeps it from being asked."""
        found, own = list(self._discovery.found), self._discovery.interfaces
        self._swarm = self._swarm or self._choose(found)
        peers: dict[str, str | None] = {}
        for peer in sorted(found, key=lambda peer: (not self._is_open(peer), peer.gossip)):
            if not (self._swarm and peer.swarm.matches(self._swarm)):
                continue
            if self._is_open(peer):
                self._swarm = _joined([self._swarm, peer.swarm])  # the keys may be rotating
            if api := nearest(peer.api, own):
                problem = None if self._is_open(peer) else "has another token"
                peers.setdefault(f"http://{address.show(api)}", problem)
            elif gossip := nearest(peer.gossip, own):
                peers[f"udp://{address.show(gossip)}"] = "its --http is not on the LAN"
        return peers

    def _is_open(self, peer: Announcement) -> bool:
        """Whether it can be asked without giving the token to a stranger."""
        return self._token is None or peer.has_token(self._token)

    def _choose(self, found: list[Announcement]) -> Swarm | None:
        seen = swarms_of(found)
        swarms = [s for s in seen if self._wanted in (None, s.fingerprint, *s.key_ids)]
        ours = [s for s in swarms if any(self._is_open(p) for p in found if p.swarm.matches(s))]
        swarms = ours or swarms
        if len(swarms) > 1:
            raise InputError(f"choose a swarm by its task or key with --swarm: {_list(swarms)}")
        if not swarms:
            others = f"is none of those that are: {_list(seen)}"
            hint = f"--swarm {others}" if seen else "do they run with --discover, on this link?"
            self._warn_once(f"no peer to watch is announced on the LAN yet; {hint}")
        return swarms[0] if swarms else None


def swarms_of(peers: Iterable[Announcement]) -> list[Swarm]:
    swarms: list[Swarm] = []
    for peer in peers:
        same = [swarm for swarm in swarms if swarm.matches(peer.swarm)]
        swarms = [swarm for swarm in swarms if swarm not in same] + [_joined([peer.swarm, *same])]
    return swarms


def _joined(swarms: list[Swarm]) -> Swarm:
    return Swarm(swarms[0].fingerprint, frozenset().union(*(swarm.key_ids for swarm in swarms)))


def _list(swarms: Iterable[Swarm]) -> str:
    lines = (f"task {s.fingerprint} with key {' or '.join(sorted(s.key_ids))}" for s in swarms)
    return "; ".join(sorted(lines))
