"""A running proxy: the relay, and the HTTP routes that read and change its faults."""

import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing
from typing import Any

from aiohttp import web

from gossip_learning.peer.http.bodies import parse, read, reply
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, health, serving
from gossip_learning.peer.network.hosts import ANY_PORT, HostPort, bind
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed.limits import kernel_drops
from gossip_learning.testbed.proxy.relay import LOOPBACK, ProxyFaults, Relay

# A watcher reads these, so that it misses no change that was undone between two of its samples.
KEPT_CHANGES = 32


def changed(faults: ProxyFaults, changes: dict[str, Any]) -> ProxyFaults:
    return validated(ProxyFaults, faults.model_dump() | changes)


def state(relay: Relay) -> dict[str, Any]:
    counts = relay.line.statistics() | {"kernel_drops": kernel_drops([relay.sock])}
    return {"faults": relay.faults.model_dump(mode="json"), "counts": counts}


@asynccontextmanager
async def running(
    faults: ProxyFaults,
    listen: HostPort = ANY_PORT,
    control: HostPort = ANY_PORT,
    allow: Sequence[str] = LOOPBACK,
    token: str | None = None,
    seed: int = 0,
) -> AsyncIterator[tuple[Relay, str]]:
    """Yields the relay and the URL of its controls."""
    if not (control.is_loopback or token):
        raise InputError(f"control on {control} is beyond loopback and needs --token-file")
    with bind(listen, socket.SOCK_DGRAM) as udp, bind(control, socket.SOCK_STREAM) as tcp:
        relay = Relay(udp, faults, allow, seed)
        await relay.open()
        with closing(relay):
            async with serving(_controls(relay, token), tcp) as url:
                yield relay, url


def _controls(relay: Relay, token: str | None) -> web.Application:
    history: deque[dict[str, Any]] = deque(maxlen=KEPT_CHANGES)

    async def show(request: web.Request) -> web.Response:
        return reply(state(relay) | {"changes": list(history)})

    async def change(request: web.Request) -> web.Response:
        changes = parse(await read(request), ProxyFaults.model_fields)
        before = ProxyFaults() if request.method == "PUT" else relay.faults
        relay.set_faults(changed(before, changes))
        history.append({"time": time.time(), "faults": relay.faults.model_dump(mode="json")})
        return await show(request)

    routes = [Route("GET", "/healthz", health), Route("GET", "/v1/faults", show)]
    routes += [Route(method, "/v1/faults", change) for method in ("PATCH", "PUT")]
    return application(Guard(token, open_paths={"/healthz"}), routes)
