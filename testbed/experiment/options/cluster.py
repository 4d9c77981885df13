"""The options that move `run` and `study` to several machines."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Annotated, Self

from gossip_learning.peer.options import flag, flags
from gossip_learning.protocol.errors import InputError, quoted

NAMES = ("hosts", "cluster", "remote_python")

# No shell gives these characters a meaning, which matters as ssh puts a name into a ProxyCommand.
_HOST = re.compile(
    r"(?:\w[\w.-]*@)?(?:(?:\w[\w.-]*|\[[\da-fA-F:.]+\])(?::(?P<port>\d{1,5}))?"
    r"|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]+)",
    re.ASCII,
)


@flags("Several machines")
@dataclass(frozen=True)
class ClusterChoice:
    """Either `hosts` to start a cluster on, or the `address` of one that is running."""

    hosts: Annotated[
        tuple[str, ...], flag("Work on these, over SSH. Each is [USER@]HOST[:PORT].", "A,B")
    ] = ()
    address: Annotated[
        str | None, flag("Work on a running Dask scheduler's workers.", "ADDRESS", name="--cluster")
    ] = None
    python: Annotated[
        str | None, flag("The hosts' Python, if it is not found.", "PATH", name="--remote-python")
    ] = None

    def checked(self) -> Self | None:
        """None means this machine alone."""
        if self.python is not None and not self.hosts:
            raise InputError("--remote-python goes with --hosts")
        if self.hosts and self.address is not None:
            raise InputError("--hosts starts a cluster, and --cluster names one; give one of them")
        if not self.hosts and self.address is None:
            return None
        names = host_names(self.hosts)
        if not is_installed():
            raise InputError(
                "several machines need an extra: pip install 'gossip-learning[cluster]'"
            )
        return replace(self, hosts=names)


def is_installed() -> bool:
    return bool(find_spec("distributed") and find_spec("cryptography"))


def host_names(lists: Iterable[str]) -> tuple[str, ...]:
    names = [name.strip() for text in lists for name in text.split(",")]
    for name in names:
        if not (parts := _HOST.fullmatch(name)) or not 0 < int(parts["port"] or 1) < 1 << 16:
            raise InputError(
                f"--hosts takes names such as pi1, me@10.0.0.7 or pi1:2222, not {quoted(name)}"
            )
        if names.count(name) > 1:
            raise InputError(f"--hosts names {name} twice; for more processes, raise --workers")
    return tuple(names)
