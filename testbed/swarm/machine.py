"""A machine keeps helper processes, and has calls made in them.

The swarm and the study know only this class. On a cluster, each Dask worker has one as an actor.
"""

import asyncio
import os
import socket
import sys
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.limits import cores, raise_open_file_limit
from gossip_learning.testbed.swarm.process import Process, packed, unpacked

T = TypeVar("T")

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Capacity(NamedTuple):
    # For each process.
    open_files: int
    cores: int
    # Machines with the same `hardware` share its cores, as containers on one host do.
    hardware: str
    hardware_cores: int

    @classmethod
    def here(cls, most_cores: int | None = None) -> "Capacity":
        hardware = socket.gethostname()
        if sys.platform == "linux" and _BOOT_ID.exists():
            hardware = f"{_BOOT_ID.read_text()} {sorted(os.sched_getaffinity(0))}"
        return cls(raise_open_file_limit(), min(most_cores or cores(), cores()), hardware, cores())


class Machine:
    name = "this machine"
    # The address at which the other machines reach it. One that is alone needs none.
    ip: str | None = None

    def __init__(self, capacity: Capacity | None = None) -> None:
        self.capacity = capacity or Capacity.here()
        self._processes: defaultdict[str, Process] = defaultdict(Process)
        self._idle: list[str] = []

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        """For a short look at the machine. This one needs no new process for that."""
        return await asyncio.to_thread(function, *arguments)

    async def answer(self, key: str, call: bytes) -> bytes:
        """From the process of that name, which its first call starts."""
        return await self._processes[key].answer(call)

    async def answer_from_any(self, call: bytes) -> bytes:
        """From an idle process, or else a new one, which is then kept for later calls."""
        key = self._idle.pop() if self._idle else uuid.uuid4().hex
        if answer := await self.answer(key, call):
            self._idle.append(key)
        else:
            self.stop(key)
        return answer

    def stop(self, key: str) -> None:
        if key in self._processes:
            self._processes[key].close()

    def close(self) -> None:
        for key in list(self._processes):
            self.stop(key)


class Helper:
    """One process on any machine. It can keep an object, whose methods are then called there."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._key = machine, uuid.uuid4().hex

    async def call(self, function: Callable[..., Awaitable[T]], *arguments: object) -> T:
        try:
            answer = await self._machine.answer(self._key, packed(function, *arguments))
            return cast(T, unpacked(answer))
        except InputError as error:
            if not self._machine.ip:
                raise
            raise type(error)(f"{self._machine.name}: {error}") from None

    async def keep(self, kind: type, *arguments: object) -> None:
        await self.call(_keep, kind, *arguments)

    async def ask(self, method: Callable[..., Awaitable[T]], *arguments: object) -> T:
        return cast(T, await self.call(_ask, method, *arguments))

    def close(self) -> None:
        self._machine.stop(self._key)


# In a helper process, the object that it keeps.
_kept: object = None


async def _keep(kind: type, *arguments: object) -> None:
    global _kept
    _kept = kind(*arguments)


async def _ask(method: Callable[..., Awaitable[object]], *arguments: object) -> Any:
    return await method(_kept, *arguments)
