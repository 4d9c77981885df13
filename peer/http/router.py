"""Takes a request past the guard to its route, and turns every failure into a JSON error.

Every path is fixed, so a dictionary does for a router, at a fraction of the cost of aiohttp's.
"""

import traceback
from collections.abc import Collection, Mapping

from aiohttp import web

from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import MAX_BODY, Handler, failure
from gossip_learning.peer.monitor import log
from gossip_learning.protocol.errors import InputError, NotReadyError, StorageError

_STATUS = {InputError: 400, NotReadyError: 503, StorageError: 507}


def router(guard: Guard, routes: Mapping[str, Mapping[str, Handler]]) -> Handler:
    """`routes` has, for each path, the handler of each method."""

    async def handle(request: web.BaseRequest) -> web.Response:
        path = request.rel_url.raw_path
        response = guard.refusal(path, request)
        if response is None:
            method = "GET" if request.method == "HEAD" else request.method
            if path in routes and method in routes[path]:
                try:
                    response = await routes[path][method](request)
                except Exception as error:
                    response = _explain(error)
            else:
                response = _unknown(routes.get(path, ()))
        if "Expect" in request.headers and not request.content.is_eof():
            response.force_close()  # its next request would be taken for the body it withheld
        return response

    return handle


def _unknown(methods: Collection[str]) -> web.Response:
    if not methods:
        return failure("no such route", 404)
    response = failure("this route does not take that method", 405)
    response.headers["Allow"] = ",".join(sorted(methods))
    return response


def _explain(error: Exception) -> web.Response:
    if isinstance(error, web.HTTPRequestEntityTooLarge):
        return failure(f"the body is larger than {MAX_BODY >> 20} MiB", error.status)
    if isinstance(error, web.HTTPException):
        return failure(error.reason, error.status)
    if type(error) in _STATUS:
        return failure(str(error), _STATUS[type(error)])
    # Where it happened but not its text, which could quote a record.
    log.error(
        "%s in a request\n%s",
        type(error).__name__,
        "".join(traceback.format_tb(error.__traceback__)),
    )
    return failure("internal error; the log says where", 500)
