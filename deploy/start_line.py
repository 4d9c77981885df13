"""Lines up the containers of a new Compose swarm, so that it is watched from its first cycle.

A container that is still getting ready holds a shared lock on a file of the volume. One that is
absent or has crashed holds none, so nobody waits for it. One that is stuck is given up on.
"""

import fcntl
import os
import time
from pathlib import Path

# Compose starts containers one by one. The last has come when no other has for this long.
QUIET_SECONDS = 5.0
# Counted from the last arrival, since many containers take minutes to start. On two busy cores,
# the dashboard and then the crowd can need most of a minute more.
PATIENCE_SECONDS = 120.0
PAUSE = 0.05
# Listing sockets costs far more than trying a lock.
LISTING_PAUSE = 0.2


class StartLine:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @property
    def is_needed(self) -> bool:
        """A stack shares no folder, and a container that comes after the start just joins."""
        return self._folder.is_dir() and not (self._folder / "started").exists()

    def hold(self, stage: str) -> int:
        """Those who wait for the stage do so until the returned descriptor is closed."""
        lock = take_lock(self._folder / f"{stage}.lock", fcntl.LOCK_SH)
        (self._folder / "arrived").touch()
        return lock

    def wait_for(self, *stages: str) -> None:
        locks = [self._folder / f"{stage}.lock" for stage in stages]
        while self.is_needed:
            quiet = abs(time.time() - (self._folder / "arrived").stat().st_mtime)
            if quiet >= QUIET_SECONDS and all(map(is_free, locks)):
                return
            if quiet >= PATIENCE_SECONDS:
                print("warning: another container is not ready; starting without it")
                return
            time.sleep(PAUSE)

    def start(self) -> None:
        (self._folder / "started").touch()


def take_lock(path: Path, how: int = fcntl.LOCK_EX | fcntl.LOCK_NB) -> int:
    """The descriptor that holds it. If it is taken, this by default raises BlockingIOError."""
    lock = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
    try:
        fcntl.flock(lock, how)
    except BlockingIOError:
        os.close(lock)
        raise
    return lock


def is_free(path: Path) -> bool:
    try:
        os.close(take_lock(path))
    except BlockingIOError:
        return False
    return True


def release_once_listening(lock: int) -> None:
    """Hands the lock to a process that ends when this container has opened a port."""
    if child := os.fork():
        os.waitpid(child, 0)
        os.close(lock)
        return
    try:
        # A grandchild, because the command that this process becomes would not collect a child.
        if not os.fork():
            import psutil  # the peer role must work without the testbed's libraries

            # Docker's name server has a port in each container, but no process there.
            while not any(port.pid and not port.raddr for port in psutil.net_connections()):
                time.sleep(LISTING_PAUSE)
    finally:
        os._exit(0)
