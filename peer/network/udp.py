"""Drives one node from a UDP socket and a timer. A daemon has one of these, a swarm thousands."""

import asyncio
import socket
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeAlias

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.protocol.wire.address import V4_SIZE, Address

MAX_DATAGRAM = 1 << 16
# At most this many datagrams are read from a spare socket, so that a flood cannot keep it open.
MAX_ARRIVALS = 128
# Linux's numbers, which Python 3.11 does not name.
IP_RECVERR, IPV6_RECVERR = 11, 25
# Room for several bursts of a wide model. The kernel only uses what is waiting.
RECEIVE_BUFFER = 1 << 20
# The loop is late if a running mean of the cycles missed at each tick exceeds LATE. A single stall
# counts as at most FIRST_STALL cycles, so only repeated stalls make it late.
LATE, LATENESS_RATE, FIRST_STALL, LONGEST_STALL = 0.5, 1 / 16, 4, 64
# Seconds. After so much work on a burst of datagrams, the loop may answer requests.
TURN = 0.004
MAX_WAITING = 256

Train: TypeAlias = Callable[[Callable[[], None]], Awaitable[None]]

_epoch = time.time() - time.monotonic()


class Port(asyncio.DatagramProtocol):
    """A UDP port that is this process's alone, and on which no datagram waits behind another.

    The loop only reads. It would queue what the socket does not take, and send it late.
    """

    def __init__(self, sock: socket.socket, receive_buffer: int) -> None:
        self.sock = sock
        self._family = int(sock.family)
        self._receive_buffer = receive_buffer

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        with suppress(OSError):  # some systems refuse a size that Linux would just cap
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._receive_buffer)
        self._transport, _ = await self._loop.create_datagram_endpoint(lambda: self, sock=self.sock)
        if sys.platform != "win32":
            # libuv sets one of these, and another program could then take the port's datagrams.
            for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
                self.sock.setsockopt(socket.SOL_SOCKET, option, False)

    def close(self) -> None:
        self._transport.abort()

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


def now() -> float:
    """A monotonic clock that starts at the wall time, so that it is near other peers' clocks."""
    return time.monotonic() + _epoch


def set_clock(moment: float) -> None:
    """Makes `now` go on from there. For a process whose peers have not yet started."""
    global _epoch
    _epoch = moment - time.monotonic()


class Endpoint(Port):
    def __init__(self, node: Node, sock: socket.socket, via: Address | None = None) -> None:
        """`via` is a fault proxy to send through. While that address is empty, nothing is sent."""
        super().__init__(sock, RECEIVE_BUFFER)
        self.node = node
        self.via = via
        self.send_errors = 0
        self.last_send_error: Exception | None = None
        self._lost_cycles, self._cycles_on_time = 0.0, 2
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_late(self) -> bool:
        return self._lost_cycles > LATE

    @property
    def has_just_stalled(self) -> bool:
        """What arrives now may have waited in the socket."""
        return self._cycles_on_time < 2 or self._missed_cycles() > 0

    def _missed_cycles(self) -> int:
        return max(int((now() - self.node.next_tick) / self.node.period), 0)

    def arm(self) -> None:
        self._timer = self._loop.call_later(self.node.next_tick - now(), self.on_timer)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        super().close()

    def is_local(self, place: Address) -> bool:
        """Whether it has this socket's port, and an IP address of this host."""
        host, port = self.to_socket_address(place)
        try:
            with socket.socket(self._family, socket.SOCK_DGRAM) as probe:
                probe.bind((host, 0))
        except OSError:
            return False
        return bool(port == self.sock.getsockname()[1])

    def on_timer(self) -> None:
        most = FIRST_STALL * (1 + self._lost_cycles / LATENESS_RATE)
        lost = min(self._missed_cycles(), most, LONGEST_STALL)
        self._cycles_on_time = 0 if lost else self._cycles_on_time + 1
        self._lost_cycles += LATENESS_RATE * (lost - self._lost_cycles)
        try:
            self.send(self.node.tick(now()))
        finally:
            self.arm()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        source = self.from_socket_address(addr)
        if self.via is not None and data.startswith(envelope.MAGIC):
            if not self.via:
                return  # the proxy's name is still being looked up, so this is probably no junk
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
        if self.via == b"":
            self.send_errors += len(outgoing)
            return
        for target, datagram in outgoing:
            if self.via:
                target, datagram = self.via, envelope.wrap(target, b"", datagram)
            self.send_to(target, datagram)


class SharingEndpoint(Endpoint):
    """Learns from a wide model's datagrams in turns, so that no prediction waits for them all."""

    def __init__(self, node: Node, sock: socket.socket, via: Address | None = None) -> None:
        super().__init__(node, sock, via)
        self._waiting: deque[tuple[bytes, tuple[Any, ...]]] = deque()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if not self._waiting:
            self._loop.call_soon(self._take_turn)
        self._waiting.append((data, addr))
        if len(self._waiting) > MAX_WAITING:  # so an overload fills the socket, and not memory
            super().datagram_received(*self._waiting.popleft())

    def close(self) -> None:
        self._waiting.clear()
        super().close()

    def _take_turn(self) -> None:
        end = now() + TURN
        try:
            while self._waiting and now() < end:
                super().datagram_received(*self._waiting.popleft())
        finally:
            if self._waiting:
                self._loop.call_soon(self._take_turn)


class PatientEndpoint(SharingEndpoint):
    """For a user's model, whose step may take long. `train` runs it while the loop goes on."""

    def __init__(self, node: Node, sock: socket.socket, via: Address | None, train: Train) -> None:
        super().__init__(node, sock, via)
        self._train = train
        self._step: asyncio.Task[None] | None = None

    def on_timer(self) -> None:
        self._step = asyncio.create_task(self._step_and_send())

    def close(self) -> None:
        if self._step:
            self._step.cancel()
        super().close()

    async def _step_and_send(self) -> None:
        try:
            with self.node.stepping() as step:
                await self._train(step)
        except Exception as error:
            self._loop.call_exception_handler({"message": "a step failed", "exception": error})
        super().on_timer()
