"""HOST:PORT as users write it, and the sockets and addresses behind it."""

import asyncio
import errno
import ipaddress
import socket
import sys
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address, is_possible

FIRST_PAUSE = 0.25
MAX_PAUSE_WHILE_UNKNOWN = 5.0
MAX_PAUSE = 30.0


class UnavailableError(InputError):
    """An address or port cannot be had. That may pass, as when the network comes up late."""


class HostPort(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "HostPort":
        host, _, port = text.strip().rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        host = host[1:-1] if bracketed else host
        if not host or (":" in host) != bracketed or "/" in host or not port.isdecimal():
            raise InputError(f"{quoted(text)} is not HOST:PORT, as in 127.0.0.1:7470 or [::1]:7470")
        if len(port) > 5 or int(port) > 65535:
            raise InputError(f"the port in {quoted(text)} is above 65535")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


ANY_PORT = HostPort("127.0.0.1", 0)
_AS_NUMBERS = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV


def bind(where: HostPort, kind: socket.SocketKind) -> socket.socket:
    """A bound, non-blocking socket. One on [::] takes IPv4 as well."""
    protocol = "UDP" if kind == socket.SOCK_DGRAM else "HTTP"
    sock = None
    try:
        family = socket.AF_INET6 if ":" in where.host else socket.AF_INET
        sock = socket.socket(family, kind)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, where.host != "::")
        # So that a restart takes the port at once. Windows allows that anyway, and would share it.
        if kind == socket.SOCK_STREAM and sys.platform != "win32":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(where)
        if kind == socket.SOCK_STREAM:
            sock.listen(1024)
    except (OSError, TypeError, UnicodeError) as error:
        if sock:
            sock.close()
        cause = {
            errno.EADDRINUSE: "the port is already in use",
            errno.EADDRNOTAVAIL: "this machine has no such address",
        }.get(getattr(error, "errno", 0), getattr(error, "strerror", None) or "bad host name")
        raise UnavailableError(f"cannot listen for {protocol} on {where}: {cause}") from None
    sock.setblocking(False)
    return sock


def bound_to(sock: socket.socket) -> HostPort:
    return HostPort(*sock.getsockname()[:2])


def families(sock: socket.socket) -> tuple[int, ...]:
    """The sizes of the addresses that a bound socket can send to."""
    if sock.family == socket.AF_INET:
        return (address.V4_SIZE,)
    return address.BOTH_FAMILIES if bound_to(sock).host == "::" else (address.V6_SIZE,)


async def resolve(where: HostPort) -> list[Address]:
    """All of a name's addresses; none if it does not resolve just now."""
    return sorted({address.pack(ip, where.port) for ip in await look_up(where.host)})


async def look_up(host: str) -> list[str]:
    """Its IP addresses, the best first."""
    with suppress(ValueError):
        return [str(ipaddress.ip_address(host))]

    def question() -> list[str]:
        records = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
        # Unlike the address itself, this names a link-local one's interface.
        return [socket.getnameinfo(record[4], _AS_NUMBERS)[0] for record in records]

    return await ask_name_server(question)


async def ask_name_server(question: Callable[[], list[str]]) -> list[str]:
    """The answers of a blocking look-up; none if it fails."""
    answer: Future[list[str]] = Future()
    answer.set_running_or_notify_cancel()

    def ask() -> None:
        try:
            answer.set_result(question())
        except (OSError, ValueError):
            answer.set_result([])

    # Not the loop's executor: a silent name server would hold up other names, and an exit.
    threading.Thread(target=ask, daemon=True).start()
    return await asyncio.wrap_future(answer)


async def keep_resolving(
    names: Sequence[HostPort],
    families: Collection[int],
    on_addresses: Callable[[list[Address]], None],
    warn: Callable[[str, str], None],
) -> None:
    """Keeps host names resolved, since a seed or the proxy may be down at first, or move.

    Runs until cancelled. A name that stops resolving keeps its last addresses.
    """
    known: dict[HostPort, list[Address]] = {}

    async def follow(name: HostPort) -> None:
        pause = FIRST_PAUSE
        while True:
            found = await resolve(name)
            if usable := [at for at in found if len(at) in families and is_possible(at)]:
                known[name] = usable
                on_addresses([at for addresses in known.values() for at in addresses])
            elif found:
                warn(str(name), f"{name} has no address that --listen can reach (IPv4 or IPv6?)")
            else:
                warn(str(name), f"cannot resolve {name.host!r}; will keep trying")
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE if usable else MAX_PAUSE_WHILE_UNKNOWN)

    await asyncio.gather(*map(follow, names))
