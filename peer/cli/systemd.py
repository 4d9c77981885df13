"""What the daemon tells systemd: that it is ready, as in sd_notify(3), or not worth a restart."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gossip_learning.peer.network.hosts import UnavailableError
from gossip_learning.protocol.errors import DamagedError, InputError, printable

# EX_CONFIG of sysexits.h. The unit lists it in RestartPreventExitStatus.
MISTAKE = 78


def notify_ready() -> None:
    """Lets `systemctl start` return. Until then it waits, and so can report a failure."""
    place = os.environ.get("NOTIFY_SOCKET")
    if place and sys.platform == "linux":
        # The variable may be inherited from a service whose socket this process cannot reach.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(b"READY=1", "\0" + place[1:] if place.startswith("@") else place)


@contextmanager
def no_restart_after_a_mistake() -> Iterator[None]:
    """Gives an exit status of its own to a failure that another try would only repeat."""
    try:
        yield
    except (InputError, DamagedError) as error:
        is_told = "NOTIFY_SOCKET" in os.environ or isinstance(error, DamagedError)
        if not is_told or isinstance(error, UnavailableError):
            raise
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(MISTAKE)
