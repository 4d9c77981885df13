"""JSON in and out, and serving on a socket that is already bound."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeAlias

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from pydantic_core import from_json, to_json

from gossip_learning.peer.http.connections import Server
from gossip_learning.peer.network.hosts import bound_to
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.validation import Shape, validated

Handler: TypeAlias = Callable[[web.BaseRequest], Awaitable[web.Response]]

MAX_BODY = 8 << 20
BODY_TIMEOUT = 30.0
SHUTDOWN_TIMEOUT = 1.0


def reply(content: Any, status: int = 200) -> web.Response:
    body = to_json(content, inf_nan_mode="null")
    return web.Response(body=body, status=status, content_type="application/json")


def failure(message: str, status: int) -> web.Response:
    return reply({"error": message}, status)


async def health(request: web.BaseRequest) -> web.Response:
    return reply({"status": "ok"})


async def read_body(request: web.BaseRequest, shape: type[Shape]) -> Shape:
    """Any content type is taken for JSON, so that a bare `curl -d` works."""
    if request.headers.get("Content-Encoding", "").lower() not in ("", "identity"):
        raise web.HTTPUnsupportedMediaType(reason="the body must not be compressed")
    try:
        if request.content.is_eof() and request.content.total_bytes <= MAX_BODY:
            data = request.content.read_nowait()
        else:
            data = await asyncio.wait_for(_rest_of(request), BODY_TIMEOUT)
    except TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
        raise InputError("the body is cut short or badly framed") from None
    try:
        content = from_json(data.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
    except ValueError as error:
        raise InputError(f"the body is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"the body must be a JSON object with {', '.join(shape.model_fields)}")
    return validated(shape, content)


async def _rest_of(request: web.BaseRequest) -> bytes:
    if (request.content_length or 0) > MAX_BODY:
        raise web.HTTPRequestEntityTooLarge(MAX_BODY, request.content_length or 0)
    expectation = request.headers.get("Expect", "").lower()
    if expectation == "100-continue" and request.version == HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    return await request.clone(client_max_size=MAX_BODY).read()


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
