"""Announces a peer and finds others by mDNS. This module is loaded only for `--discover`."""

import asyncio
import ipaddress
import random
import secrets
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from functools import partial
from statistics import median

import zeroconf
from zeroconf import (  # type: ignore[attr-defined]
    DNSOutgoing,
    DNSQuestion,
    IPVersion,
    ServiceStateChange,
    current_time_millis,
)
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from gossip_learning.peer.network.announcement import Announcement, Interface, Ip
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.network.links import usable_links

SERVICE = "_gossip-learning._udp.local."
# Seconds between looks at the host's addresses and the peer's keys.
CHECK_INTERVAL = 2.0
ANSWER_TIMEOUT_MS = 10_000
# Anyone on the LAN can announce any number of peers. Beyond this many, the earliest are dropped.
MAX_FOUND = 4096
# Seconds. zeroconf asks who is there only when it starts, and believes the answers for 75 minutes.
# So the roll is called again this often, and a peer is listed only while its SRV record lives.
ROLL_CALL_INTERVAL = 15.0
RECORD_LIFETIME = 60
# Constants of the DNS protocol.
QUERY, PTR, SRV, INTERNET = 0, 12, 33, 1


class Discovery:
    """On the links of the address that a socket is bound to; by default, on all."""

    def __init__(
        self,
        on_change: Callable[[], None],
        warn: Callable[[str, str], None],
        bound: HostPort | None = None,
    ) -> None:
        self.interfaces: list[Interface] = []
        self._found: dict[str, Announcement] = {}
        self._silent: set[str] = set()
        self._on_change, self._warn = on_change, warn
        self._bound = ipaddress.ip_address(bound.host if bound else "::")
        self._name = ""

    @property
    def found(self) -> Collection[Announcement]:
        return [heard for name, heard in self._found.items() if name not in self._silent]

    @asynccontextmanager
    async def running(
        self, announce: Callable[[tuple[Ip, ...]], Announcement] | None = None
    ) -> AsyncIterator[None]:
        """`announce` is given this peer's addresses. Leaving says goodbye."""
        task = asyncio.create_task(self._follow(announce))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _follow(self, announce: Callable[[tuple[Ip, ...]], Announcement] | None) -> None:
        """Starts afresh whenever the host's usable addresses or the peer's keys change."""

        def situation() -> tuple[dict[Interface, int], Announcement | None]:
            links = usable_links(self._bound)
            ips = [link.ip for link in links if not link.ip.is_link_local or link.version == 4]
            outward = tuple(ip for ip in ips if not ip.is_loopback) or tuple(ips)
            return links, announce and announce(outward)

        while True:
            try:
                current = situation()
                async with self._session(*current):
                    while situation() == current:  # noqa: ASYNC110 - no event tells of it
                        await asyncio.sleep(CHECK_INTERVAL)
            # zeroconf raises a RuntimeError if an interface goes while it starts.
            except (OSError, RuntimeError, zeroconf.Error) as error:
                self._warn("mdns", f"--discover cannot use mDNS just now: {error}")
                await asyncio.sleep(CHECK_INTERVAL)

    @asynccontextmanager
    async def _session(
        self, links: dict[Interface, int], own: Announcement | None
    ) -> AsyncIterator[None]:
        self.interfaces = list(links)
        self._found.clear()  # this browser would never be told that one of those has gone
        if not self._bound.is_loopback and all(link.is_loopback for link in links):
            self._warn("link", "no network link is up; --discover will search once one is")
        # IPv4 multicast is joined by address, and IPv6 once for each interface but loopback.
        v4 = [str(link.ip) for link in links if link.version == 4]
        v6 = {n: str(at.ip) for at, n in links.items() if at.version == 6 and not at.is_loopback}
        if not (v4 or v6):
            raise OSError(f"no network interface has multicast for {self._bound}")
        version = IPVersion.V4Only if not v6 else IPVersion.All if v4 else IPVersion.V6Only
        tasks: dict[str, asyncio.Task[None]] = {}
        async with AsyncZeroconf([*v4, *v6.values()], ip_version=version) as mdns:
            handler = partial(self._on_service, tasks)
            async with AsyncServiceBrowser(mdns.zeroconf, SERVICE, [handler]):
                try:
                    tasks["roll"] = asyncio.create_task(self._call_the_roll(mdns.zeroconf))
                    if own:
                        # Its name is random, so nobody need be asked whether it is taken.
                        await mdns.async_register_service(
                            self._service(own), cooperating_responders=True
                        )
                    yield
                finally:
                    for task in tasks.values():
                        task.cancel()

    async def _call_the_roll(self, mdns: zeroconf.Zeroconf) -> None:
        """Ask who is there, unless another peer just has. Every peer hears the answers."""
        called, is_first = current_time_millis(), True
        while True:
            await asyncio.sleep(CHECK_INTERVAL * random.uniform(0.5, 1))
            now = current_time_millis()
            records = {name: mdns.cache.get_by_details(name, SRV, INTERNET) for name in self._found}
            heard = {name: r.created for name, r in records.items() if r and not r.is_expired(now)}
            if (silent := records.keys() - heard) != self._silent:
                self._silent = silent
                self._on_change()
            if now - max(called, median(heard.values() or [called])) > ROLL_CALL_INTERVAL * 1000:
                if is_first and not heard:
                    self._warn("none", "--discover finds nobody yet; is UDP 5353 open on the LAN?")
                question = DNSOutgoing(QUERY)
                question.add_question(DNSQuestion(SERVICE, PTR, INTERNET))
                mdns.async_send(question)
                called, is_first = now, False

    def _service(self, own: Announcement) -> AsyncServiceInfo:
        label = f"gossip-{secrets.token_hex(8)}"
        self._name, ips = f"{label}.{SERVICE}", [ip.packed for ip in own.ips]
        return AsyncServiceInfo(
            SERVICE,
            self._name,
            own.port,
            properties=own.text(),
            server=f"{label}.local.",
            addresses=ips,
            host_ttl=RECORD_LIFETIME,
        )

    def _on_service(
        self,
        questions: dict[str, asyncio.Task[None]],
        zeroconf: zeroconf.Zeroconf,
        service_type: str,
        name: str,
        state_change: ServiceStateChange,
    ) -> None:
        if earlier := questions.pop(name, None):
            earlier.cancel()
        if state_change is ServiceStateChange.Removed:
            if self._found.pop(name, None):
                self._on_change()
        elif name != self._name and len(questions) < MAX_FOUND:
            questions[name] = asyncio.create_task(self._ask(zeroconf, name))

    async def _ask(self, mdns: zeroconf.Zeroconf, name: str) -> None:
        with suppress(zeroconf.BadTypeInNameException):
            info = AsyncServiceInfo(SERVICE, name)
            if await info.async_request(mdns, ANSWER_TIMEOUT_MS):
                ips = [ipaddress.ip_address(ip) for ip in info.parsed_addresses()]
                if heard := Announcement.read(info.properties, ips, info.port or 0):
                    self._found[name] = heard
                    if len(self._found) > MAX_FOUND:
                        del self._found[next(iter(self._found))]
                    self._on_change()
