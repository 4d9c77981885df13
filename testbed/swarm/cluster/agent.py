"""Runs inside a Dask worker, and keeps one command's helper processes on that machine.

The work is in those processes, so the worker stays free to answer, and imports little. Messages
pass through unread. When the command ends, however it does, Dask drops the agent, and that stops
the processes.
"""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from distributed import get_worker

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.testbed.swarm.helper_pool import HelperPool
from gossip_learning.testbed.swarm.helper_process import HelperProcess
from gossip_learning.testbed.swarm.machine import Capacity

# Seconds. An agent answers this often even if it has nothing to say.
POLL = 1.0
PROBE_WAIT = 0.3


class Agent:
    """A Dask actor. A message is a helper's number and a pickle, which is empty for its end."""

    async def open(self) -> tuple[str, Capacity]:
        self._worker = worker = get_worker()
        self.pool = HelperPool()
        self._helpers: dict[int, HelperProcess] = {}
        self._outbox: list[tuple[int, bytes]] = []
        self._has_mail = asyncio.Event()
        self._probe: _Probe | None = None
        self._tasks = {asyncio.create_task(self._close_when_dropped())}
        return worker.ip, Capacity.here(worker.state.nthreads)

    async def close(self) -> None:
        self.pool.close()
        for helper in self._helpers.values():
            helper.stop()
        if self._probe:
            self._probe.transport.close()

    async def deliver(self, messages: Sequence[tuple[int, bytes]]) -> None:
        """The first message for a number is the `main` of a new helper."""
        for number, packed in messages:
            if number not in self._helpers:
                helper = self._helpers[number] = HelperProcess()
                self._tasks.add(task := asyncio.create_task(self._pass_on(number, helper)))
                task.add_done_callback(self._tasks.discard)
            if packed:  # a helper that is still starting would keep the loop waiting
                await asyncio.to_thread(self._helpers[number].forward, packed)
            else:
                self._helpers.pop(number).stop()

    async def collect(self) -> list[tuple[int, bytes]]:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_mail.wait(), POLL)
        self._has_mail.clear()
        messages, self._outbox = self._outbox, []
        return messages

    async def open_probe(self) -> HostPort:
        sock = hosts.bind(HostPort(self._worker.ip, 0), socket.SOCK_DGRAM)
        _, self._probe = await asyncio.get_running_loop().create_datagram_endpoint(
            _Probe, sock=sock
        )
        return hosts.bound_to(sock)

    async def probe(self, everyone: Sequence[HostPort]) -> list[bool]:
        """Sends a datagram to each, and tells from which of them one has come so far."""
        assert self._probe
        places = [tuple(place) for place in everyone]
        for place in places:
            with suppress(OSError, ValueError):  # as to an address of the other family
                self._probe.transport.sendto(b"gossip-testbed probe", place)
        for _ in range(10):
            if not self._probe.heard.issuperset(places):
                await asyncio.sleep(PROBE_WAIT / 10)
        return [place in self._probe.heard for place in places]

    async def _pass_on(self, number: int, helper: HelperProcess) -> None:
        while True:
            packed = await helper.inbox.get()
            self._outbox.append((number, packed))
            self._has_mail.set()
            if not packed:
                return

    async def _close_when_dropped(self) -> None:
        try:
            while self in self._worker.state.actors.values():  # noqa: ASYNC110 - Dask has no event
                await asyncio.sleep(POLL)
        finally:
            await self.close()


class _Probe(asyncio.DatagramProtocol):
    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.DatagramTransport = transport
        self.heard: set[tuple[Any, ...]] = set()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        self.heard.add(addr[:2])


async def call_in_helper(session: str, packed: bytes) -> bytes:
    """A Dask task. It takes a process from the agent that this session has on the worker."""
    for key, agent in get_worker().state.actors.items():
        if str(key).startswith(session):
            answer: bytes = await agent.pool.call(packed)
            return answer
    return b""
