"""The proxy's UDP side. It forwards only envelopes, and only within the networks it is told of."""

import asyncio
import functools
import heapq
import ipaddress
import itertools
import random
import socket
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, Field

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.port import Port
from gossip_learning.protocol.errors import DatagramError, InputError, quoted
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed.experiment.faults import Channel, Faults

Network: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network

LOOPBACK = ("127.0.0.0/8", "::1/128")
MAX_QUEUE_BYTES = 256 << 20
# What Python spends on one queued datagram, beyond its bytes.
QUEUE_OVERHEAD = 250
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


@dataclass
class RelayTally:
    forwarded: int = 0
    malformed: int = 0
    refused: int = 0
    overflowed: int = 0
    send_errors: int = 0


class Relay(Port):
    def __init__(
        self,
        sock: socket.socket,
        faults: ProxyFaults,
        allowed: Sequence[str] = LOOPBACK,
        seed: int | None = 0,
        max_queue_bytes: int = MAX_QUEUE_BYTES,
    ) -> None:
        super().__init__(sock, RECEIVE_BUFFER)
        self._families = hosts.families(sock)
        self._allowed = [parse_member(text) for text in allowed]
        self._channel = Channel(faults, random.Random(seed))
        self._tally = RelayTally()
        self._queue: list[tuple[float, int, float, Address, bytes]] = []
        self._room = max_queue_bytes
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._delay_sum, self._delay_min, self._delay_max = 0.0, float("inf"), 0.0
        self._group = functools.lru_cache(maxsize=1 << 17)(self._find_group)
        self.set_faults(faults)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        super().close()

    def set_faults(self, faults: ProxyFaults) -> None:
        self.faults = self._channel.faults = faults
        groups = [(n, parse_member(text)) for n, g in enumerate(faults.partition) for text in g]
        self._peer_groups = {member: n for n, member in groups if isinstance(member, bytes)}
        self._network_groups = [
            (n, member) for n, member in groups if not isinstance(member, bytes)
        ]
        self._group.cache_clear()

    def statistics(self) -> dict[str, Any]:
        count = self._tally.forwarded
        delay = {
            "min": self._delay_min,
            "mean": self._delay_sum / (count or 1),
            "max": self._delay_max,
        }
        counts = asdict(self._channel.tally) | asdict(self._tally)
        return counts | {"queued": len(self._queue), "measured_delay": delay if count else None}

    def error_received(self, exc: Exception) -> None:
        self._tally.send_errors += 1

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        origin = self.from_socket_address(addr)
        try:
            destination, claimed, datagram = envelope.unwrap(data)
        except DatagramError:
            self._tally.malformed += 1
            return
        here, there = self._group(origin), self._group(destination)
        # An envelope with an origin has been through a proxy already, and could loop for ever.
        if claimed or here is None or there is None:
            self._tally.refused += 1
            return
        now = time.monotonic()
        for delay, copy in self._channel.transmit(datagram, cut=here != there):
            wrapped = envelope.wrap(destination, origin, copy)
            if delay:
                self._hold(now, delay, destination, wrapped)
            else:
                self._forward(destination, wrapped, 0.0)

    def _hold(self, now: float, delay: float, destination: Address, data: bytes) -> None:
        if len(data) + QUEUE_OVERHEAD > self._room:
            self._tally.overflowed += 1
            return
        self._room -= len(data) + QUEUE_OVERHEAD
        item = (now + delay, next(self._order), now, destination, data)
        heapq.heappush(self._queue, item)
        if self._queue[0] is item:
            self._arm(now)

    def _arm(self, now: float) -> None:
        if self._timer:
            self._timer.cancel()
        # Timers count whole milliseconds; a shorter wait would spin.
        self._timer = self._loop.call_later(max(self._queue[0][0] - now, 0.001), self._release)

    def _release(self) -> None:
        now = time.monotonic()
        while self._queue and self._queue[0][0] <= now:
            _, _, arrived, destination, data = heapq.heappop(self._queue)
            self._room += len(data) + QUEUE_OVERHEAD
            self._forward(destination, data, now - arrived)
        if self._queue:
            self._arm(now)

    def _forward(self, destination: Address, data: bytes, delay: float) -> None:
        self.send_to(destination, data)
        self._tally.forwarded += 1
        self._delay_sum += delay
        self._delay_min, self._delay_max = min(self._delay_min, delay), max(self._delay_max, delay)

    def _find_group(self, peer: Address) -> tuple[int, int] | None:
        """Which side of every cut a peer is on, or None if it is outside the allowed networks."""
        ip = ipaddress.ip_address(peer[:-2])
        allowed = any(peer == a if isinstance(a, bytes) else ip in a for a in self._allowed)
        if not allowed or len(peer) not in self._families:
            return None
        by_network = next((n for n, network in self._network_groups if ip in network), -1)
        return self._peer_groups.get(peer, by_network), zlib.crc32(peer) % self.faults.split
