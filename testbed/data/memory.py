"""How much memory there is, how much was used, and using much of it without needless work."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from gossip_learning.protocol.errors import InputError

GIB = 1 << 30


def require_memory(needed: float, what: str, advice: str) -> None:
    """Before the work, since the kernel would end the process without a word."""
    free = psutil.virtual_memory().available
    if needed > free:
        sizes = f"{needed / GIB:,.1f} GiB and {free / GIB:.1f} GiB are free"
        raise InputError(f"{what} need at least {sizes}; {advice}")


def peak_memory() -> int:
    """The most that this process has had resident, in bytes."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def reuse_freed_memory() -> None:
    """glibc returns large arrays to the kernel, and then pays a fault for each page of the next.

    It stops doing so for all sizes up to that of a block that it has once freed (mallopt(3)).
    """
    bytes(30 << 20)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Rows and records form no cycles, yet the collector would search millions again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
