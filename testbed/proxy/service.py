"""A running proxy: the relay, and the HTTP routes that read and change its faults."""

import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web

from gossip_learning.peer.http.bodies import parse, read, reply
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, health, serving
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import ANY_PORT, HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed.limits import kernel_drops
from gossip_learning.testbed.proxy.relay import LOOPBACK, ProxyFaults, Relay

# A watcher reads these, so that it misses no change that was undone between two of its samples.
KEPT_CHANGES = 32


@dataclass(frozen=True)
class ProxySettings:
    listen: HostPort = ANY_PORT
    control: HostPort = ANY_PORT
    faults: ProxyFaults = field(default_factory=ProxyFaults)
    allow: Sequence[str] = LOOPBACK
    token: str | None = None
    seed: int | None = 0


def changed(faults: ProxyFaults, changes: dict[str, Any]) -> ProxyFaults:
    return validated(ProxyFaults, faults.model_dump() | changes)


def state(relay: Relay) -> dict[str, Any]:
    counts = relay.statistics() | {"kernel_drops": kernel_drops([relay.sock])}
    return {"faults": relay.faults.model_dump(mode="json"), "counts": counts}


@asynccontextmanager
async def running(settings: ProxySettings) -> AsyncIterator[tuple[Relay, str]]:
    """Yields the relay and the URL of its controls."""
    if not (settings.control.is_loopback or settings.token):
        raise InputError(f"control on {settings.control} is beyond loopback and needs --token-file")
    with (
        hosts.bind(settings.listen, socket.SOCK_DGRAM) as sock,
        hosts.bind(settings.control, socket.SOCK_STREAM) as control,
    ):
        relay = Relay(sock, settings.faults, settings.allow, settings.seed)
        await relay.open()
        try:
            async with serving(_controls(relay, settings.token), control) as url:
                yield relay, url
        finally:
            relay.close()


def _controls(relay: Relay, token: str | None) -> web.Application:
    history: deque[dict[str, Any]] = deque(maxlen=KEPT_CHANGES)

    async def show(request: web.Request) -> web.Response:
        return reply(state(relay) | {"changes": list(history)})

    async def change(request: web.Request) -> web.Response:
        changes = parse(await read(request), ProxyFaults.model_fields)
        relay.set_faults(
            changed(ProxyFaults() if request.method == "PUT" else relay.faults, changes)
        )
        history.append({"time": time.time(), "faults": relay.faults.model_dump(mode="json")})
        return await show(request)

    routes = [Route("GET", "/healthz", health), Route("GET", "/v1/faults", show)]
    routes += [Route(method, "/v1/faults", change) for method in ("PATCH", "PUT")]
    return application(Guard(token, open_paths={"/healthz"}), routes)
