"""Takes a request past the guard to its route, and turns every failure into a JSON error.

Every path is fixed but for a last part, so a dictionary does for a router, at a fraction of the
cost of aiohttp's.
"""

import traceback
from collections.abc import Collection, Mapping
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp import web

from gossip_learning.peer.http.bodies import read_object
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Handler, failure
from gossip_learning.peer.monitor import log
from gossip_learning.protocol.errors import (
    InputError,
    NoLibraryError,
    NotHeldError,
    NotReadyError,
    StorageError,
    quoted,
)

_STATUS = {
    NotHeldError: 404,
    NoLibraryError: 501,
    InputError: 400,
    NotReadyError: 503,
    StorageError: 507,
}


class Route(NamedTuple):
    """A handler and what it understands. A request that says more is refused before it acts."""

    handler: Handler
    # If so, the handler reads it, and refuses what it does not know.
    has_body: bool = False
    parameters: Collection[str] = ()


def router(guard: Guard, routes: Mapping[str, Mapping[str, Route]]) -> Handler:
    """`routes` has, for each path, the route of each method. A path may end in `/{id}`."""

    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        path = request.rel_url.raw_path
        response: web.StreamResponse | None = guard.refusal(path, request)
        if response is None:
            method = "GET" if request.method == "HEAD" else request.method
            methods = routes.get(path) or routes.get(_with_any_id(path), {})
            if route := methods.get(method):
                try:
                    if request.rel_url.raw_query_string:
                        _require_known(
                            [name for name, _ in request.query.items()], route.parameters
                        )
                    if not route.has_body and request.body_exists:
                        await read_object(request, ())
                    response = await route.handler(request)
                except Exception as error:
                    response = _explain(error)
            else:
                response = _unknown(methods)
        if "Expect" in request.headers and not request.content.is_eof():
            response.force_close()  # its next request would be taken for the body it withheld
        return response

    return handle


def id_in(request: web.BaseRequest) -> str:
    return unquote(request.rel_url.raw_path.rpartition("/")[2], errors="surrogateescape")


def switch(request: web.BaseRequest, name: str) -> bool:
    if (value := request.query.get(name, "false")) not in ("true", "false"):
        raise InputError(f"{name} must be true or false")
    return value == "true"


def _with_any_id(path: str) -> str:
    start, _, last = path.rpartition("/")
    return f"{start}/{{id}}" if last else path


def _require_known(given: list[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise InputError(f"unknown query parameter {quoted(name)}; this route takes {takes}")
        if given.count(name) > 1:
            raise InputError(f"the query parameter {name} is given more than once")


def _unknown(methods: Collection[str]) -> web.Response:
    if not methods:
        return failure("no such route", 404)
    response = failure("this route does not take that method", 405)
    response.headers["Allow"] = ",".join(sorted(methods))
    return response


def _explain(error: Exception) -> web.Response:
    if isinstance(error, web.HTTPException):
        return failure(error.reason, error.status)
    for kind, status in _STATUS.items():
        if isinstance(error, kind):
            return failure(str(error), status)
    # Where it happened but not its text, which could quote a record.
    frames = traceback.extract_tb(error.__traceback__)
    places = " > ".join(f"{frame.filename}:{frame.lineno}" for frame in frames)
    log.error("%s in a request, at %s", type(error).__name__, places)
    return failure("internal error; the log says where", 500)
