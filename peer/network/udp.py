"""Drives one node from a UDP socket and a timer. A daemon has one of these, a swarm thousands."""

import asyncio
import socket
import time
from typing import Any, cast

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.protocol.wire.address import V4_SIZE, Address

# Room for several bursts of a wide model. The kernel only uses what is waiting.
RECEIVE_BUFFER = 1 << 20
# The loop would queue without limit when the link is slower than the gossip.
MAX_SEND_QUEUE = 1 << 18

_EPOCH = time.time() - time.monotonic()


def now() -> float:
    """Never steps, yet starts near other machines' clocks, which saves a joining peer a cycle."""
    return time.monotonic() + _EPOCH


def to_socket_address(target: Address, family: int) -> tuple[str, int]:
    ip, port = target[:-2], int.from_bytes(target[-2:])
    if len(target) != V4_SIZE:
        return socket.inet_ntop(socket.AF_INET6, ip), port
    return ("" if family == socket.AF_INET else "::ffff:") + socket.inet_ntoa(ip), port


def from_socket_address(source: tuple[Any, ...], family: int) -> Address:
    if family == socket.AF_INET:
        return socket.inet_aton(source[0]) + int.to_bytes(source[1], 2)
    return address.from_ip(socket.inet_pton(family, source[0].partition("%")[0]), source[1])


class Endpoint(asyncio.DatagramProtocol):
    def __init__(self, node: Node, sock: socket.socket, via: Address | None = None) -> None:
        """With `via`, all goes through the fault proxy there; while that is empty, nothing goes."""
        self.node = node
        self.sock = sock
        self.via = via
        self.send_errors = 0
        self.last_send_error: Exception | None = None
        self._family = int(sock.family)
        self._timer: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        await self._loop.create_datagram_endpoint(lambda: self, sock=self.sock)

    def arm(self) -> None:
        self._timer = self._loop.call_later(self.node.next_tick - now(), self.on_timer)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._transport.abort()

    def is_local(self, place: Address) -> bool:
        """Whether it has this socket's port, and an IP address of this host."""
        host, port = to_socket_address(place, self._family)
        try:
            with socket.socket(self._family, socket.SOCK_DGRAM) as probe:
                probe.bind((host, 0))
        except OSError:
            return False
        return bool(port == self.sock.getsockname()[1])

    def on_timer(self) -> None:
        try:
            self.send(self.node.tick(now()))
        finally:
            self.arm()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        self._queued = cast(asyncio.WriteTransport, transport).get_write_buffer_size

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        source = from_socket_address(addr, self._family)
        if self.via and data.startswith(envelope.MAGIC):
            try:
                if source != self.via:
                    raise DatagramError(Reason.JUNK)
                _, source, data = envelope.unwrap(data)
            except DatagramError as error:
                self.node.reject(error.reason, source)
                return
        if reply := self.node.receive(now(), data, source):
            self.send(reply)

    def error_received(self, exc: Exception) -> None:
        self.send_errors += 1
        self.last_send_error = exc

    def send(self, outgoing: Outgoing) -> None:
        if self._queued() > MAX_SEND_QUEUE or self.via == b"":
            self.send_errors += len(outgoing)
            return
        for target, datagram in outgoing:
            if self.via:
                target, datagram = self.via, envelope.wrap(target, b"", datagram)
            self._transport.sendto(datagram, to_socket_address(target, self._family))
