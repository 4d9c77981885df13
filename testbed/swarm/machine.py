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
from typing import NamedTuple, TypeVar

from gossip_learning.testbed.limits import cores, raise_open_file_limit
from gossip_learning.testbed.swarm.process import Process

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

    async def call_in(self, key: str, function: Callable[..., Awaitable[T]], *given: object) -> T:
        """In the process of that name, which its first call starts."""
        return await self._processes[key].call(function, *given)

    async def answer_from_any(self, call: bytes) -> bytes:
        """From an idle process, or else a new one, which is then kept for later calls."""
        key = self._idle.pop() if self._idle else uuid.uuid4().hex
        if answer := await self._processes[key].answer(call):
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
