"""A Dask worker's machine, as the command sees it. All goes through the `Agent` there."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

from gossip_learning.peer.network.udp import now
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.cluster.agent import POLL
from gossip_learning.testbed.swarm.helper_pool import packed_call, serve_calls
from gossip_learning.testbed.swarm.helper_process import EndedError, Helper, Main
from gossip_learning.testbed.swarm.machine import Machine

T = TypeVar("T")


class RemoteMachine(Machine):
    def __init__(self, name: str, worker: str, claim: Any, on_loss: Callable[[str], None]) -> None:
        """`claim` is the Dask future of the agent, which lives as long as that does."""
        self.name, self.worker, self.is_lost = name, worker, False
        self._claim, self._on_loss = claim, on_loss
        self._helpers: dict[int, RemoteHelper] = {}
        self._numbers = itertools.count()
        self._outbox: asyncio.Queue[tuple[int, bytes]] = asyncio.Queue()
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        self._agent = await self._claim
        self.ip, self.capacity = await self.ask("open")
        self._heard_at = now()
        self._tasks = [asyncio.create_task(self._keep(s)) for s in (self._deliver, self._collect)]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks and not self.is_lost:
            await self.ask("close")

    def start(self, main: Main) -> "RemoteHelper":
        number = next(self._numbers)
        helper = self._helpers[number] = RemoteHelper(self, number)
        helper.send(main)
        return helper

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        helper = self.start(serve_calls)
        try:
            helper.forward(packed_call(function, *arguments))
            answer: T = await helper.receive()
            return answer
        finally:
            helper.stop()

    def post(self, number: int, packed: bytes) -> None:
        if self.is_lost:
            self._end(number, self._heard_at)
        elif number in self._helpers:
            self._outbox.put_nowait((number, packed))
            if not packed:
                self._end(number, now())

    async def ask(self, method: str, *arguments: Any) -> Any:
        """A call to a dead worker may never return, but Dask does then take back the claim."""
        asking = None
        try:
            asking = asyncio.ensure_future(getattr(self._agent, method)(*arguments))
            while not (await asyncio.wait([asking], timeout=POLL))[0]:
                if self._claim.status != "finished":
                    raise OSError("its worker is gone")
            return asking.result()
        except InputError:
            raise
        except Exception as error:
            raise EndedError(f"its Dask worker does not answer ({error})") from None
        finally:
            if asking:
                asking.cancel()

    async def _keep(self, step: Callable[[], Any]) -> None:
        try:
            while not self.is_lost:
                await step()
        except InputError:
            if not self.is_lost:
                self.is_lost = True
                self._claim.release()
                self._on_loss(self.name)
                for number in list(self._helpers):
                    self._end(number, self._heard_at)

    async def _deliver(self) -> None:
        messages = [await self._outbox.get()]
        messages += [self._outbox.get_nowait() for _ in range(self._outbox.qsize())]
        await self.ask("deliver", messages)

    async def _collect(self) -> None:
        messages = await self.ask("collect")
        self._heard_at = now()
        for number, packed in messages:
            if not packed:
                self.post(number, b"")
            elif helper := self._helpers.get(number):
                helper.inbox.put_nowait(packed)

    def _end(self, number: int, at: float) -> None:
        if helper := self._helpers.pop(number, None):
            helper.ended_at = at
            helper.inbox.put_nowait(b"")


class RemoteHelper(Helper):
    def __init__(self, machine: RemoteMachine, number: int) -> None:
        super().__init__()
        self._machine, self._number = machine, number

    def forward(self, packed: bytes) -> None:
        self._machine.post(self._number, packed)

    def stop(self) -> None:
        self.forward(b"")

    async def receive(self) -> Any:
        try:
            return await super().receive()
        except InputError as error:
            is_lost = isinstance(error, EndedError) and self._machine.is_lost
            problem = "it no longer answers" if is_lost else error
            raise type(error)(f"{self._machine.name}: {problem}") from None
