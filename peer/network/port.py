"""A UDP port that is this process's alone, and on which no datagram waits behind another."""

import asyncio
import socket
import sys
from contextlib import suppress
from typing import Any, cast

from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import V4_SIZE, Address

MAX_DATAGRAM = 1 << 16
# At most this many datagrams are read from a spare socket, so that a flood cannot keep it open.
MAX_ARRIVALS = 128
# Linux's numbers, which Python 3.11 does not name.
IP_RECVERR, IPV6_RECVERR = 11, 25


class Port(asyncio.DatagramProtocol):
    """The loop only reads. It would queue what the socket does not take, and send it late."""

    def __init__(self, sock: socket.socket, receive_buffer: int) -> None:
        self.sock = sock
        self._family = int(sock.family)
        self._receive_buffer = receive_buffer

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        with suppress(OSError):  # some systems refuse a size that Linux would just cap
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._receive_buffer)
        await self._loop.create_datagram_endpoint(lambda: self, sock=self.sock)
        if sys.platform != "win32":
            # libuv sets one of these, and another program could then take the port's datagrams.
            for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
                self.sock.setsockopt(socket.SOL_SOCKET, option, False)

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def send_to(self, target: Address, datagram: bytes) -> None:
        place = self.to_socket_address(target)
        try:
            try:
                self.sock.sendto(datagram, place)
            except BlockingIOError:
                if sys.platform != "linux":
                    raise
                self._send_past_the_queue(datagram, place)
        except OSError as error:
            self.error_received(error)

    def to_socket_address(self, target: Address) -> tuple[str, int]:
        ip, port = target[:-2], int.from_bytes(target[-2:])
        if len(target) != V4_SIZE:
            return socket.inet_ntop(socket.AF_INET6, ip), port
        return ("" if self._family == socket.AF_INET else "::ffff:") + socket.inet_ntoa(ip), port

    def from_socket_address(self, source: tuple[Any, ...]) -> Address:
        if self._family == socket.AF_INET:
            return socket.inet_aton(source[0]) + int.to_bytes(source[1], 2)
        ip = socket.inet_pton(self._family, source[0].partition("%")[0])
        return address.from_ip(ip, source[1])

    def _send_past_the_queue(self, datagram: bytes, place: tuple[str, int]) -> None:
        """Through a second socket on the same port, which lasts for this one datagram.

        On Linux, datagrams for a host that is switched off wait seconds for its hardware address,
        and fill the send buffer meanwhile. A larger buffer is no cure, as most systems cap it at
        what two such hosts can hold. The kernel bounds each host's queue, and the link's.
        """
        with socket.socket(self._family, socket.SOCK_DGRAM) as spare:
            spare.setblocking(False)
            # Or what a link too slow for the gossip drops would count as sent.
            spare.setsockopt(socket.IPPROTO_IP, IP_RECVERR, True)
            if self._family == socket.AF_INET6:
                spare.setsockopt(socket.IPPROTO_IPV6, IPV6_RECVERR, True)
                option = socket.IPPROTO_IPV6, socket.IPV6_V6ONLY
                spare.setsockopt(*option, self.sock.getsockopt(*option))
            self._share_with(spare)
            try:
                spare.sendto(datagram, place)
            finally:
                self._take_over_arrivals(spare)

    def _share_with(self, spare: socket.socket) -> None:
        """Unlike SO_REUSEADDR, this lets no other user's program in, even for the instant."""
        option = socket.SOL_SOCKET, socket.SO_REUSEPORT
        spare.setsockopt(*option, True)
        self.sock.setsockopt(*option, True)
        try:
            spare.bind(self.sock.getsockname())
        finally:
            self.sock.setsockopt(*option, False)

    def _take_over_arrivals(self, spare: socket.socket) -> None:
        for _ in range(MAX_ARRIVALS):
            try:
                self._loop.call_soon(self.datagram_received, *spare.recvfrom(MAX_DATAGRAM))
            except BlockingIOError:
                return
            except OSError:
                continue  # an ICMP error, which the first socket would not have been told of
