"""Drives one node from a UDP socket and a timer. A daemon has one of these, a swarm thousands."""

import asyncio
import socket
import time
from collections import deque
from typing import Any

from gossip_learning.peer.network.port import Port
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.wire import envelope
from gossip_learning.protocol.wire.address import Address

# Room for several bursts of a wide model. The kernel only uses what is waiting.
RECEIVE_BUFFER = 1 << 20
# The loop is late if a running mean of the cycles missed at each tick exceeds LATE. A single stall
# counts as at most FIRST_STALL cycles, so only repeated stalls make it late.
LATE, LATENESS_RATE, FIRST_STALL, LONGEST_STALL = 0.5, 1 / 16, 4, 64
# Seconds. After so much work on a burst of datagrams, the loop may answer requests.
TURN = 0.004
MAX_WAITING = 256

_epoch = time.time() - time.monotonic()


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
