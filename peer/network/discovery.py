"""Announces a peer and finds others by mDNS. This module is loaded only for `--discover`."""

import asyncio
import random
import secrets
import socket
import struct
import sys
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from ipaddress import ip_address, ip_interface
from statistics import median
from typing import TypeAlias

import ifaddr
import zeroconf
from zeroconf import DNSOutgoing, DNSQuestion, IPVersion, Zeroconf  # type: ignore[attr-defined]
from zeroconf import ServiceStateChange as Change
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.announcement import Announcement, Interface, Ip, Swarm, nearest
from gossip_learning.peer.network.udp import Endpoint
from gossip_learning.protocol.wire.address import Address, from_ip, is_loopback

SERVICE = "_gossip-learning._udp.local."
# Seconds between looks at the host's addresses and the peer's keys.
CHECK_INTERVAL = 2.0
# Anyone on the LAN can announce any number of peers. Beyond this many, the earliest are dropped.
MAX_FOUND = 4096
# Seconds. zeroconf asks who is there only when it starts, and believes the answers for 75 minutes.
# So the roll is called again this often, and a peer is listed only while its SRV record lives.
ROLL_CALL_INTERVAL = 15.0
RECORD_LIFETIME = 60
# Constants of the DNS protocol.
QUERY, PTR, SRV, INTERNET = 0, 12, 33, 1
# Linux's request for an interface's flags, and the flag that says that it has a carrier.
SIOCGIFFLAGS, IFF_RUNNING = 0x8913, 0x40

# What a peer says of itself, given its addresses.
Announce: TypeAlias = Callable[[Sequence[Ip]], Announcement]


class Discovery:
    """On the links of the address that a socket is bound to; by default, on all."""

    def __init__(
        self,
        on_change: Callable[[], None],
        warn: Callable[[str, str], None],
        bound: hosts.HostPort | None = None,
    ) -> None:
        self.interfaces: list[Interface] = []
        self._found: dict[str, Announcement] = {}
        self._silent: set[str] = set()
        self._on_change, self._warn = on_change, warn
        self._bound = ip_address(bound.host if bound else "::")
        self._name = ""

    @property
    def found(self) -> Collection[Announcement]:
        return [heard for name, heard in self._found.items() if name not in self._silent]

    @asynccontextmanager
    async def running(self, announce: Announce | None = None) -> AsyncIterator[None]:
        """Leaving says goodbye."""
        task = asyncio.create_task(self._follow(announce))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _follow(self, announce: Announce | None) -> None:
        while True:
            try:
                await self._session(announce)
            # zeroconf raises a RuntimeError if an interface goes while it starts.
            except (OSError, RuntimeError, zeroconf.Error) as error:
                self._warn("mdns", f"--discover cannot use mDNS just now: {error}")
                await asyncio.sleep(CHECK_INTERVAL)

    async def _session(self, announce: Announce | None) -> None:
        """Lasts until the host's usable addresses or the peer's keys change."""

        def situation() -> tuple[dict[Interface, int], Announcement | None]:
            links = _usable_links(self._bound)
            ips = [link.ip for link in links if not link.ip.is_link_local or link.version == 4]
            return links, announce and announce([ip for ip in ips if not ip.is_loopback] or ips)

        links, own = situation()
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
        async with (
            AsyncZeroconf([*v4, *v6.values()], ip_version=version) as mdns,
            AsyncServiceBrowser(mdns.zeroconf, SERVICE, [self._on_service]),
        ):
            if own:  # its name is random, so nobody need be asked whether it is taken
                await mdns.async_register_service(self._service(own), cooperating_responders=True)
            await self._call_the_roll(mdns.zeroconf, until=lambda: situation() != (links, own))

    async def _call_the_roll(self, mdns: Zeroconf, until: Callable[[], bool]) -> None:
        """Ask who is there, unless another peer just has. Every peer hears the answers."""
        called, is_first = zeroconf.current_time_millis(), True
        while not until():
            now = zeroconf.current_time_millis()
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
            await asyncio.sleep(CHECK_INTERVAL * random.uniform(0.5, 1))

    def _service(self, own: Announcement) -> AsyncServiceInfo:
        label = f"gossip-{secrets.token_hex(8)}"
        self._name = f"{label}.{SERVICE}"
        return AsyncServiceInfo(
            SERVICE,
            self._name,
            own.port,
            properties=own.text(),
            server=f"{label}.local.",
            addresses=[ip.packed for ip in own.ips],
            host_ttl=RECORD_LIFETIME,
        )

    def _on_service(self, zeroconf: Zeroconf, name: str, state_change: Change, **_: str) -> None:
        before = self._found.pop(name, None)
        is_there = state_change is not Change.Removed and name != self._name
        if heard := (_announced(zeroconf, name) or before) if is_there else None:
            self._found[name] = heard
        if len(self._found) > MAX_FOUND:
            del self._found[next(iter(self._found))]
        if heard != before:
            self._on_change()


def finding_seeds(
    endpoint: Endpoint,
    api: socket.socket | None,
    token: Callable[[], str | None],
    on_seeds: Callable[[list[Address]], None],
    warn: Callable[[str, str], None],
) -> AbstractAsyncContextManager[None]:
    """Those on the LAN with the peer's task and one of its keys become its seeds."""
    node, bound = endpoint.node, hosts.bound_to(endpoint.sock)
    families = hosts.families(endpoint.sock)

    def swarm() -> Swarm:
        keyring = node.framer.keyring
        return Swarm.of(node.compiled.fingerprint, keyring.ids if keyring else ())

    def announce(ips: Sequence[Ip]) -> Announcement:
        return Announcement.of(swarm(), ips, bound.port, _served_at(api, ips), token())

    def publish() -> None:
        own = swarm()
        members = (peer for peer in discovery.found if peer.swarm.matches(own))
        places = {nearest(peer.gossip, discovery.interfaces, families) for peer in members}
        on_seeds([at for at in places if at and (is_loopback(at) or not bound.is_loopback)])

    if bound.is_loopback:
        warn("mdns", "--discover finds only peers on this host; for the LAN, --listen 0.0.0.0:PORT")
    discovery = Discovery(publish, warn, bound)
    return discovery.running(announce)


def _served_at(api: socket.socket | None, ips: Sequence[Ip]) -> list[Address]:
    """Where those who reach the peer at `ips` reach its API."""
    if api is None:
        return []
    host, port = hosts.bound_to(api)
    bound = ip_address(host)
    if bound.is_unspecified:
        return [from_ip(ip.packed, port) for ip in ips if ip.version <= bound.version]
    is_hidden = bound.is_loopback and not all(ip.is_loopback for ip in ips)
    return [] if is_hidden else [from_ip(bound.packed, port)]


def _announced(mdns: Zeroconf, name: str) -> Announcement | None:
    """A peer sends all its records with every answer, so they are in zeroconf's cache."""
    with suppress(zeroconf.BadTypeInNameException):
        if (info := AsyncServiceInfo(SERVICE, name)).load_from_cache(mdns):
            ips = [*map(ip_address, info.parsed_addresses())]
            return Announcement.read(info.properties, ips, info.port or 0)
    return None


def _usable_links(bound: Ip) -> dict[Interface, int]:
    """Those that a socket on `bound` has, each with its interface's number."""
    links = {}
    for adapter in ifaddr.get_adapters():
        for entry in adapter.ips:
            ip, index = entry.ip if isinstance(entry.ip, str) else entry.ip[0], adapter.index or 0
            link = ip_interface(f"{ip}/{entry.network_prefix}")
            is_own = link.ip == bound or (bound.is_unspecified and link.version <= bound.version)
            if is_own and _works(link.ip, adapter.name, index):
                links[link] = index
    return links


def _works(ip: Ip, interface: str, index: int) -> bool:
    """An IPv6 address cannot be bound while it is tentative, or once it proves a duplicate."""
    family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((str(ip), 0) if ip.version == 4 else (str(ip), 0, 0, index * ip.is_link_local))
        return _has_carrier(probe, interface)
    return False


def _has_carrier(probe: socket.socket, interface: str) -> bool:
    """Where that cannot be told, it is taken to have one."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            answer = fcntl.ioctl(probe, SIOCGIFFLAGS, struct.pack("40s", interface.encode()))
            return bool(struct.unpack_from("16xH", answer)[0] & IFF_RUNNING)
    return True
