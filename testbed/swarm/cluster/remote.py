"""A Dask worker's machine: the actor there, and what stands for it in the command.

The work is in the actor's processes, so the worker stays free to answer, and imports little. When
the command ends, however it does, Dask drops the actor, and that stops the processes.
"""

import asyncio
import socket
import uuid
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing, suppress
from typing import Any, TypeVar, cast

from distributed import Client, get_worker

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.machine import Capacity, EndedError, Machine, packed, unpacked

T = TypeVar("T")

# Seconds between looks at Dask's state, which has no event for a dropped or lost actor.
POLL = 0.25
PROBE_WAIT = 0.3


class Actor(Machine):
    async def open(self) -> tuple[HostPort, Capacity]:
        """The address is that of the socket for `probe`."""
        worker = get_worker()
        self._probe = hosts.bind(HostPort(worker.ip, 0), socket.SOCK_DGRAM)
        self._heard: set[tuple[object, ...]] = set()
        self._closing = asyncio.create_task(self._close_when_dropped(worker.state.actors))
        return hosts.bound_to(self._probe), Capacity.here(worker.state.nthreads)

    async def answer(self, key: str, call: bytes) -> bytes:
        return await self._processes[key].answer(call)

    def probe(self, everyone: Sequence[HostPort]) -> list[bool]:
        """Sends a datagram to each, and tells from which of them one has come so far."""
        places = [tuple(place) for place in everyone]
        self._probe.settimeout(PROBE_WAIT)
        for place in places:
            with suppress(OSError):  # as to an address of the other family
                self._probe.sendto(b"gossip-testbed probe", place)
        with suppress(OSError):
            for _ in places:
                self._heard.add(self._probe.recvfrom(64)[1][:2])
        return [place in self._heard for place in places]

    async def _close_when_dropped(self, actors: dict[str, object]) -> None:
        with closing(self), self._probe:
            while self in actors.values():  # noqa: ASYNC110
                await asyncio.sleep(POLL)


async def answer_on_this_worker(session: str, call: bytes) -> bytes:
    """A Dask task. It takes a process from the actor that this session has on the worker."""
    worker = get_worker()
    actor: Actor | None = worker.state.actors.get(f"{session}-{worker.address}")
    return await actor.answer_from_any(call) if actor else b""


class RemoteMachine(Machine):
    def __init__(self, name: str, worker: str, numpy: str, warn: Callable[[str], None]) -> None:
        self.name, self.worker, self.numpy, self._warn = name, worker, numpy, warn
        self._is_lost = False

    async def open(self, client: Client, session: str) -> None:
        key = f"{session}-{self.worker}"
        # The actor lives as long as this future does.
        self._claim = client.submit(Actor, actor=True, key=key, workers=[self.worker])
        self._actor = await self._claim
        self.place, self.capacity = await self.ask("open")
        self.ip = self.place.host

    def still_answers(self) -> bool:
        """A call to a dead worker may never return, but Dask does then take back the claim."""
        if self._claim.status != "finished":
            self._lose()
        return not self._is_lost

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        key = uuid.uuid4().hex
        try:
            return cast(T, await self.call_in(key, asyncio.to_thread, function, *arguments))
        finally:
            self.stop(key)

    async def call_in(self, key: str, function: Callable[..., Awaitable[T]], *given: object) -> T:
        try:
            return cast(T, unpacked(await self.ask("answer", key, packed(function, *given))))
        except InputError as error:
            raise type(error)(f"{self.name}: {error}") from None

    def stop(self, key: str) -> None:
        with suppress(RuntimeError):  # the actor is lost
            self._actor.stop(key)

    async def ask(self, method: str, *arguments: object) -> Any:
        try:
            return await answer_while(self.still_answers, getattr(self._actor, method)(*arguments))
        except InputError:
            raise
        except Exception:
            self._lose()
            raise EndedError("it no longer answers") from None

    def _lose(self) -> None:
        if not self._is_lost:
            self._is_lost = True
            self._claim.release()
            self._warn(f"{self.name} no longer answers")


async def answer_while(is_possible: Callable[[], object], answer: Awaitable[T]) -> T:
    """Raises `asyncio.InvalidStateError` if it is given up."""
    waiting = asyncio.ensure_future(answer)
    try:
        while not waiting.done() and is_possible():
            await asyncio.wait([waiting], timeout=POLL)
        return waiting.result()
    finally:
        waiting.cancel()
