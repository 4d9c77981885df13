"""Announces a peer and finds others by mDNS. This module is loaded only for `--discover`."""

import asyncio
import ipaddress
import secrets
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from functools import partial

import ifaddr
import zeroconf
from zeroconf import IPVersion, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from gossip_learning.peer.network.announcement import Announcement, Interface, Ip
from gossip_learning.peer.network.hosts import HostPort

SERVICE = "_gossip-learning._udp.local."
# Seconds between looks at the host's addresses and the peer's keys.
CHECK_INTERVAL = 2.0
ANSWER_TIMEOUT_MS = 10_000
# Anyone on the LAN can announce as many as they like. The earliest give way.
MAX_FOUND = 4096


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
        self._on_change, self._warn = on_change, warn
        self._bound = ipaddress.ip_address(bound.host if bound else "::")
        self._name = ""

    @property
    def found(self) -> Collection[Announcement]:
        return self._found.values()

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
        """Starts afresh whenever the host's addresses or the peer's keys change."""

        def situation() -> tuple[dict[Interface, int], Announcement | None]:
            links = self._links()
            ips = [link.ip for link in links if not link.ip.is_link_local or link.version == 4]
            outward = tuple(ip for ip in ips if not ip.is_loopback) or tuple(ips)
            return links, announce and announce(outward)

        while True:
            try:
                current = situation()
                async with self._session(*current):
                    while situation() == current:  # noqa: ASYNC110 - no event tells of it
                        await asyncio.sleep(CHECK_INTERVAL)
            except (OSError, zeroconf.Error) as error:
                self._warn("mdns", f"--discover cannot use mDNS just now: {error}")
                await asyncio.sleep(CHECK_INTERVAL)

    @asynccontextmanager
    async def _session(
        self, links: dict[Interface, int], own: Announcement | None
    ) -> AsyncIterator[None]:
        self.interfaces = list(links)
        self._found.clear()  # this browser would never be told that one of those has gone
        # IPv4 multicast is joined by address, and IPv6 by interface, which loopback cannot be.
        v4 = [str(link.ip) for link in links if link.version == 4]
        v6 = {index for link, index in links.items() if link.version == 6 and not link.is_loopback}
        if not (v4 or v6):
            raise OSError(f"no network interface has multicast for {self._bound}")
        version = IPVersion.V4Only if not v6 else IPVersion.All if v4 else IPVersion.V6Only
        questions: dict[str, asyncio.Task[None]] = {}
        async with AsyncZeroconf([*v4, *v6], ip_version=version) as mdns:
            handler = partial(self._on_service, questions)
            async with AsyncServiceBrowser(mdns.zeroconf, SERVICE, [handler]):
                try:
                    if own:
                        # Its name is random, so nobody need be asked whether it is taken.
                        await mdns.async_register_service(
                            self._service(own), cooperating_responders=True
                        )
                    yield
                finally:
                    for question in questions.values():
                        question.cancel()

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

    def _links(self) -> dict[Interface, int]:
        """The host's addresses that the socket has, each with its interface's number."""
        links, bound = {}, self._bound
        for adapter in ifaddr.get_adapters():
            for entry in adapter.ips:
                ip = entry.ip if isinstance(entry.ip, str) else entry.ip[0]
                link = ipaddress.ip_interface(f"{ip}/{entry.network_prefix}")
                if link.ip == bound or (bound.is_unspecified and link.version <= bound.version):
                    links[link] = adapter.index or 0
        return links
