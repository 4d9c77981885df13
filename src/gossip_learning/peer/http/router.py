"""Takes a request past the guard to its route, and turns every failure into a JSON error.

Every path is fixed, so a dictionary does for a router, at a fraction of the cost of aiohttp's.
"""

import traceback
from collections.abc import Mapping

from aiohttp import web

from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import MAX_BODY, Handler, failure
from gossip_learning.peer.monitor import log
from gossip_learning.protocol.errors import InputError, NotReadyError, StorageError

_STATUS = {InputError: 400, NotReadyError: 503, StorageError: 507}


def router(guard: Guard, routes: Mapping[str, Mapping[str, Handler]]) -> Handler:
    """`routes` has, for each path, the handler of each method."""

    async def handle(request: web.BaseRequest) -> web.Response:
        path, method = request.path, request.method
        refusal = guard.refusal(path, request)
        if refusal is not None:
            return refusal
        if path not in routes:
            return failure("no such route", 404)
        handler = routes[path].get("GET" if method == "HEAD" else method)
        if handler is None:
            response = failure("this route does not take that method", 405)
            response.headers["Allow"] = ",".join(sorted(routes[path]))
            return response
        try:
            return await handler(request)
        except Exception as error:
            return _explain(error)

    return handle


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
