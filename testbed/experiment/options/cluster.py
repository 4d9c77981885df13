"""The options that move `run` and `study` to several machines."""

import functools
import re
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Annotated

import typer

from gossip_learning.protocol.errors import InputError, quoted

NAMES = ("hosts", "cluster", "remote_python")

_option = functools.partial(typer.Option, rich_help_panel="Several machines")
# No shell gives these characters a meaning, which matters as ssh puts a name into a ProxyCommand.
_HOST = re.compile(
    r"(?:\w[\w.-]*@)?(?:(?:\w[\w.-]*|\[[\da-fA-F:.]+\])(?::(?P<port>\d{1,5}))?"
    r"|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]+)",
    re.ASCII,
)


@dataclass(frozen=True)
class ClusterChoice:
    """Either `hosts` to start a cluster on, or the `address` of one that is running."""

    hosts: tuple[str, ...] = ()
    address: str | None = None
    python: str | None = None


def cluster_options(
    hosts: Annotated[
        list[str] | None,
        _option(metavar="A,B", help="Work on these, over SSH. Each is [USER@]HOST[:PORT]."),
    ] = None,
    cluster: Annotated[
        str | None, _option(metavar="ADDRESS", help="Work on a running Dask scheduler's workers.")
    ] = None,
    remote_python: Annotated[
        str | None, _option(metavar="PATH", help="The hosts' Python, if it is not found.")
    ] = None,
) -> ClusterChoice | None:
    if remote_python is not None and not hosts:
        raise InputError("--remote-python goes with --hosts")
    if hosts and cluster is not None:
        raise InputError("--hosts starts a cluster, and --cluster names one; give one of them")
    if not hosts and cluster is None:
        return None
    names = host_names(hosts or [])
    if not is_installed():
        raise InputError("several machines need an extra: pip install 'gossip-learning[cluster]'")
    return ClusterChoice(names, cluster, remote_python)


def is_installed() -> bool:
    return bool(find_spec("distributed") and find_spec("cryptography"))


def host_names(lists: list[str]) -> tuple[str, ...]:
    names = [name.strip() for text in lists for name in text.split(",")]
    for name in names:
        if not (parts := _HOST.fullmatch(name)) or not 0 < int(parts["port"] or 1) < 1 << 16:
            raise InputError(
                f"--hosts takes names such as pi1, me@10.0.0.7 or pi1:2222, not {quoted(name)}"
            )
        if names.count(name) > 1:
            raise InputError(f"--hosts names {name} twice; for more processes, raise --workers")
    return tuple(names)
