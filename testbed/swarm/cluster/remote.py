"""A Dask worker's machine: the actor there, and what stands for it in the command.

The work is in the actor's processes, so the worker stays free to answer, and imports little. When
the command ends, however it does, Dask drops the actor, and that stops the processes.
"""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, TypeVar, cast

from distributed import Client, get_worker

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.machine import Capacity, Helper, Machine
from gossip_learning.testbed.swarm.process import EndedError

T = TypeVar("T")

# Seconds between looks at Dask's state, which has no event for a dropped or lost actor.
POLL = 0.25
PROBE_WAIT = 0.3


class Actor(Machine):
    async def open(self) -> tuple[str, Capacity]:
        worker = get_worker()
        self.ip, self._sockets = worker.ip, ExitStack()
        self._closing = asyncio.create_task(self._close_when_dropped(worker.state.actors))
        return worker.ip, Capacity.here(worker.state.nthreads)

    def open_probe(self) -> HostPort:
        sock = hosts.bind(HostPort(str(self.ip), 0), socket.SOCK_DGRAM)
        self._probe = self._sockets.enter_context(sock)
        self._heard: set[tuple[object, ...]] = set()
        return hosts.bound_to(self._probe)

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
        with closing(self), self._sockets:
            while self in actors.values():  # noqa: ASYNC110
                await asyncio.sleep(POLL)


async def answer_on_this_worker(session: str, call: bytes) -> bytes:
    """A Dask task. It takes a process from the actor that this session has on the worker."""
    worker = get_worker()
    actor: Actor | None = worker.state.actors.get(f"{session}-{worker.address}")
    return await actor.answer_from_any(call) if actor else b""


class RemoteMachine(Machine):
    def __init__(self, name: str, worker: str, warn: Callable[[str], None]) -> None:
        self.name, self.worker, self._warn = name, worker, warn
        self.lost: asyncio.Future[None] = asyncio.Future()

    async def open(self, client: Client, session: str) -> None:
        key = f"{session}-{self.worker}"
        # The actor lives as long as this future does.
        self._claim = client.submit(Actor, actor=True, key=key, workers=[self.worker])
        self._actor = await self._claim
        self._watching = asyncio.create_task(self._watch())
        self.ip, self.capacity = await self.ask("open")

    async def leave(self) -> None:
        self._watching.cancel()
        await self.ask("close")

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        with closing(Helper(self)) as helper:
            return cast(T, await helper.call(asyncio.to_thread, function, *arguments))

    async def answer(self, key: str, call: bytes) -> bytes:
        return bytes(await self.ask("answer", key, call))

    def stop(self, key: str) -> None:
        with suppress(RuntimeError):  # the actor is lost
            self._actor.stop(key)

    async def ask(self, method: str, *arguments: object) -> Any:
        """A call to a dead worker may never return, but Dask does then take back the claim."""

        async def asked() -> Any:
            return await getattr(self._actor, method)(*arguments)

        asking = asyncio.create_task(asked())
        try:
            await asyncio.wait([asking, self.lost], return_when=asyncio.FIRST_COMPLETED)
            return asking.result()
        except InputError:
            raise
        except Exception:
            self._lose()
            raise EndedError("it no longer answers") from None
        finally:
            asking.cancel()

    async def _watch(self) -> None:
        while self._claim.status == "finished":  # noqa: ASYNC110
            await asyncio.sleep(POLL)
        self._lose()

    def _lose(self) -> None:
        if not self.lost.done():
            self.lost.set_result(None)
            self._claim.release()
            self._warn(f"{self.name} no longer answers")
