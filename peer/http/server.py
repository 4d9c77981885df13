"""An aiohttp application behind a guard. Every failure is answered with a JSON error."""

import asyncio
import socket
import traceback
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple, cast

from aiohttp import web
from aiohttp.typedefs import Handler

from gossip_learning.peer.http.bodies import parse, read, reply
from gossip_learning.peer.http.connections import Connection, Connections
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.monitor import log
from gossip_learning.peer.network.hosts import bound_to
from gossip_learning.protocol import errors
from gossip_learning.protocol.errors import InputError, quoted

_STATUS = {
    errors.NotHeldError: 404,
    errors.NoLibraryError: 501,
    errors.LearnerError: 500,
    errors.InputError: 400,
    errors.NotReadyError: 503,
    errors.StorageError: 507,
}


class Route(NamedTuple):
    method: str
    path: str
    handler: Handler
    # For the OpenAPI description: the types of its answer and body, and the errors of its own.
    answer: object = None
    body: object = None
    errors: Collection[int] = ()
    # The query parameters that it takes.
    query: Collection[str] = ()


async def health(request: web.Request) -> web.Response:
    """Alive"""
    return reply({"status": "ok"})


def application(guard: Guard, routes: Collection[Route]) -> web.Application:
    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = cast(Connection, request.protocol)
        connection.request, response = request, None
        try:
            guard.check(request)
            response = await handler(request)
        except Exception as error:
            response = _explain(error)
        finally:
            connection.finish(request, response)
        if "Expect" in request.headers and not request.content.is_eof():
            response.force_close()  # its next request would be taken for the body it withheld
        return response

    app = web.Application(middlewares=[guarded])
    for route in routes:
        path = route.path.replace("{id}", "{id:[^/]+}")  # aiohttp's default takes no braces
        app.add_routes([web.route(route.method, path, partial(_strictly, route))])
    return app


async def _strictly(route: Route, request: web.Request) -> web.StreamResponse:
    """A request that says more than its route understands is refused before it acts."""
    for name in request.query if request.rel_url.raw_query_string else ():
        if name not in route.query:
            takes = ", ".join(route.query) or "none"
            raise InputError(f"unknown query parameter {quoted(name)}; this route takes {takes}")
        if len(request.query.getall(name)) > 1:
            raise InputError(f"the query parameter {name} is given more than once")
    if route.method in ("GET", "DELETE") and request.body_exists:
        parse((await read(request)).strip() or b"{}", keys=())
    return await route.handler(request)


def _explain(error: Exception) -> web.Response:
    if isinstance(error, web.HTTPException):
        of_router = {404: "no such route", 405: "this route does not take that method"}
        response = failure(of_router.get(error.status, error.text or ""), error.status)
        for name in {"Allow", "WWW-Authenticate"} & {*error.headers}:
            response.headers[name] = error.headers[name]
        return response
    for kind, status in _STATUS.items():
        if isinstance(error, kind):
            return failure(str(error), status)
    # Where it happened but not its text, which could quote a record.
    frames = traceback.extract_tb(error.__traceback__)
    places = " > ".join(f"{frame.filename}:{frame.lineno}" for frame in frames)
    log.error("%s in a request, at %s", type(error).__name__, places)
    return failure("internal error; the log says where", 500)


def failure(message: str, status: int) -> web.Response:
    return reply({"error": message}, status)


@asynccontextmanager
async def serving(app: web.Application, sock: socket.socket) -> AsyncIterator[str]:
    """Yields the URL."""
    runner = web.AppRunner(app, shutdown_timeout=1.0)
    await runner.setup()
    assert runner.server
    connect = partial(Connection, runner.server, Connections())
    server = await asyncio.get_running_loop().create_server(connect, sock=sock, backlog=128)
    try:
        yield f"http://{bound_to(sock)}"
    finally:
        server.close()
        await runner.cleanup()
