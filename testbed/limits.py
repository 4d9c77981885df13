"""The limits of the machine that an experiment can run into: cores, files and memory."""

import gc
import os
import socket
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import psutil

from gossip_learning.protocol.errors import InputError

MAX_WORKERS = 64
# Linux's SO_MEMINFO, and the place of the drop count among its 32-bit fields.
_SO_MEMINFO = 55
_DROPS = slice(32, 36)
GIB = 1 << 30


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def raise_open_file_limit() -> int:
    """As far as allowed. Returns how many files a process, and so each child, may then open."""
    if sys.platform == "win32":
        return 500  # what select() can watch
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS reports no hard limit but has one.
    for wanted in (1 << 20, 10_240) if hard == resource.RLIM_INFINITY else (hard,):
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, soft), hard))
        except (OSError, ValueError):
            continue
        return max(wanted, soft)
    return soft


def kernel_drops(socks: Iterable[socket.socket]) -> int:
    """Datagrams lost because these sockets' buffers were full. Only Linux tells."""
    if sys.platform != "linux":
        return 0
    infos = (sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.stop) for sock in socks)
    try:
        return sum(int.from_bytes(info[_DROPS], sys.byteorder) for info in infos)
    except OSError:
        return 0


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
