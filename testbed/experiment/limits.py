"""The limits of the machine that an experiment can run into."""

import os
import socket
import sys
from collections.abc import Iterable

MAX_WORKERS = 64
# Linux's SO_MEMINFO, and the place of the drop count among its 32-bit fields.
_SO_MEMINFO = 55
_DROPS = slice(32, 36)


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
