"""Where helper processes run: this machine, or one that a cluster lends."""

import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gossip_learning.testbed.experiment.limits import cores, raise_open_file_limit
from gossip_learning.testbed.swarm.helper_process import Helper, HelperProcess, Main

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

    def start(self, main: Main) -> Helper:
        return HelperProcess(main)

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)
