"""Answers in JSON, and serving on a socket that is already bound."""

import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeAlias

from aiohttp import web
from pydantic_core import to_json

from gossip_learning.peer.http.connections import Server
from gossip_learning.peer.network.hosts import bound_to

Handler: TypeAlias = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

SHUTDOWN_TIMEOUT = 1.0


def reply(content: Any, status: int = 200) -> web.Response:
    body = to_json(content, inf_nan_mode="null")
    return web.Response(body=body, status=status, content_type="application/json")


def failure(message: str, status: int) -> web.Response:
    return reply({"error": message}, status)


async def health(request: web.BaseRequest) -> web.Response:
    return reply({"status": "ok"})


@asynccontextmanager
async def serving(handler: Handler, sock: socket.socket) -> AsyncIterator[str]:
    """Yields the URL."""
    runner = web.ServerRunner(Server(handler, failure), shutdown_timeout=SHUTDOWN_TIMEOUT)
    await runner.setup()
    try:
        await web.SockSite(runner, sock).start()
        yield f"http://{bound_to(sock)}"
    finally:
        await runner.cleanup()
