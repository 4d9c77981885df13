"""The proxy's UDP side. It forwards only envelopes, and only within the networks it is told of."""

import functools
import ipaddress
import random
import socket
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, Field

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.udp import Port
from gossip_learning.protocol.errors import DatagramError, InputError, quoted
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed.experiment.faults import Faults, Line

Network: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network

LOOPBACK = ("127.0.0.0/8", "::1/128")
RECEIVE_BUFFER = 8 << 20


def parse_member(text: str) -> Network | Address:
    """A network, a host's IP address, or one peer's IP:PORT."""
    with suppress(ValueError):
        return ipaddress.ip_network(text, strict=False)
    with suppress(ValueError):
        return address.pack(*hosts.HostPort.parse(text))
    raise InputError(f"{quoted(text)} is not an IP address, IP:PORT or a network like 10.0.0.0/24")


def _checked(text: str) -> str:
    parse_member(text)
    return text


class ProxyFaults(Faults):
    # Groups that cannot reach each other. Peers in none of them form one more group.
    partition: tuple[tuple[Annotated[str, AfterValidator(_checked)], ...], ...] = ()
    # Cuts the swarm into this many groups by a hash of each address.
    split: Annotated[int, Field(ge=1, le=1000)] = 1


class Relay(Port):
    def __init__(
        self, sock: socket.socket, faults: ProxyFaults, allowed: Sequence[str], seed: int = 0
    ) -> None:
        super().__init__(sock, RECEIVE_BUFFER)
        self._families = hosts.families(sock)
        self._allowed = [parse_member(text) for text in allowed]
        self.line = Line(faults, random.Random(seed))
        self._group = functools.lru_cache(maxsize=1 << 17)(self._find_group)
        self.set_faults(faults)

    def close(self) -> None:
        self.line.close()
        super().close()

    def set_faults(self, faults: ProxyFaults) -> None:
        self.faults = self.line.channel.faults = faults
        groups = [(n, parse_member(text)) for n, g in enumerate(faults.partition) for text in g]
        self._peer_groups = {member: n for n, member in groups if isinstance(member, bytes)}
        self._network_groups = [(n, each) for n, each in groups if not isinstance(each, bytes)]
        self._group.cache_clear()

    def error_received(self, exc: Exception) -> None:
        self.line.tally.send_errors += 1

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        origin = self.from_socket_address(addr)
        try:
            destination, claimed, datagram = envelope.unwrap(data)
        except DatagramError:
            self.line.tally.malformed += 1
            return
        here, there = self._group(origin), self._group(destination)
        # An envelope with an origin has been through a proxy already, and could loop for ever.
        if claimed or here is None or there is None:
            self.line.tally.refused += 1
            return
        self.line.carry(datagram, here != there, self._forward, (destination, origin))

    def _forward(self, datagram: bytes, ends: tuple[Address, Address]) -> None:
        self.send_to(ends[0], envelope.wrap(*ends, datagram))

    def _find_group(self, peer: Address) -> tuple[int, int] | None:
        """Which side of every cut a peer is on, or None if it is outside the allowed networks."""
        ip = ipaddress.ip_address(peer[:-2])
        allowed = any(peer == a if isinstance(a, bytes) else ip in a for a in self._allowed)
        if not allowed or len(peer) not in self._families:
            return None
        by_network = next((n for n, network in self._network_groups if ip in network), -1)
        return self._peer_groups.get(peer, by_network), zlib.crc32(peer) % self.faults.split
