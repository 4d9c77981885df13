"""How large a table may be. It is refused beforehand, since the kernel would kill without a word.

A table takes up to ten times its size as text, so it may be a tenth of the memory that is left.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from gossip_learning.protocol.errors import InputError

MIB = 1 << 20
MAX_BYTES = 1024 * MIB
MEMORY_PER_BYTE = 10
# What a row and a cell count for at least: short ones cost more memory than their text suggests.
BYTES_PER_ROW = 32
BYTES_PER_CELL = 2
MAX_COLUMNS = 50_000
MAX_LINE = 16 * MIB
UNPACKED = "unpacked, it is larger than"


class Limit:
    """One file's allowance. Free memory is looked up once, and only for a file that is not tiny."""

    def check_size(self, size: int, what: str = "it is larger than") -> None:
        self._check(size / MIB, MIB, what, "MiB")

    def check_shape(self, rows: int, columns: int = 1) -> None:
        if columns > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS:,} columns; save it as SVM-light")
        self._check(rows, BYTES_PER_ROW, "it has more than", "rows")
        self._check(rows * columns, BYTES_PER_CELL, "it has more than", "cells")

    def _check(self, count: float, size: int, what: str, things: str) -> None:
        if count * size > MIB and count * size > self._bytes:
            why = " with the memory that is free here" if self._bytes < MAX_BYTES else ""
            problem = f"{what} {self._bytes // size:,} {things}, the limit{why}"
            raise InputError(f"{problem}; take a sample of its rows")

    @cached_property
    def _bytes(self) -> int:
        return max(min([MAX_BYTES, *(free // MEMORY_PER_BYTE for free in _free_memory())]), MIB)


def _free_memory() -> Iterator[int]:
    """What the machine, the container and `ulimit` each leave to this process, in bytes."""
    if sys.platform != "linux":
        return
    import resource

    with suppress(OSError, LookupError):
        used = _sizes("/proc/self/status")
        for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - used[key]
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int(Path("/sys/fs/cgroup", name).read_text()) - used["VmRSS"]
        yield _sizes("/proc/meminfo")["MemAvailable"]


def _sizes(path: str) -> dict[str, int]:
    found = re.findall(r"(\w+):\s+(\d+) kB", Path(path).read_text(errors="replace"))
    return {name: int(kibibytes) << 10 for name, kibibytes in found}
