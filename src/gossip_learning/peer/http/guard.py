"""Decides who may use a server, and turns every failure into a JSON error.

With a token, only its bearer gets in. Without one the server is on loopback, where the danger is a
web page in the user's browser: its requests carry a foreign Origin or, if it has pointed its own
name at this machine, a foreign Host.
"""

import hmac
import ipaddress
import traceback
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from gossip_learning.peer.http.server import MAX_BODY, failure
from gossip_learning.peer.monitor import log
from gossip_learning.protocol.errors import InputError, NotReadyError, StorageError

_STATUS = {InputError: 400, NotReadyError: 503, StorageError: 507}
_EXPLANATIONS = {
    404: "no such route",
    405: "this route does not take that method",
    413: f"the body is larger than {MAX_BODY >> 20} MiB",
}


class Guard:
    def __init__(self, token: str | None = None, open_paths: Iterable[str] = ()) -> None:
        self.token = token
        # Open paths reveal nothing. Public ones need no token, but are still closed to web pages.
        self.open_paths = set(open_paths)
        self.public_paths: set[str] = set()

    def application(self, routes: Sequence[web.RouteDef]) -> web.Application:
        """Each route is wrapped, since a middleware would add a tenth to a prediction's cost."""

        async def unknown(request: web.Request) -> web.Response:
            methods = [route.method for route in routes if route.path == request.path]
            if methods:
                raise web.HTTPMethodNotAllowed(request.method, methods)
            raise web.HTTPNotFound

        app = web.Application(client_max_size=MAX_BODY)
        app.add_routes(
            web.route(
                route.method, route.path, self._guarded(route.path, cast(Handler, route.handler))
            )
            for route in (*routes, web.route("*", "/{rest:(?s:.*)}", unknown))
        )
        return app

    def _guarded(self, path: str, handler: Handler) -> Handler:
        async def guarded(request: web.Request) -> web.StreamResponse:
            refusal = None if path in self.open_paths else self._refusal(path, request)
            try:
                return await handler(request) if refusal is None else refusal
            except Exception as error:
                return _explain(error)

        return guarded

    def _refusal(self, path: str, request: web.Request) -> web.Response | None:
        headers = request.headers
        host, origin = headers.get("Host", "localhost"), headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != host:
            return failure("requests from other sites' pages are refused", 403)
        if self.token is None:
            if not _is_literal(host):
                return failure("without a token, the Host must be localhost or an IP address", 403)
        elif path not in self.public_paths:
            scheme, _, offered = headers.get("Authorization", "").partition(" ")
            given = offered.strip().encode(errors="replace")
            if scheme.lower() != "bearer" or not hmac.compare_digest(given, self.token.encode()):
                refusal = failure("this needs the header Authorization: Bearer TOKEN", 401)
                refusal.headers["WWW-Authenticate"] = "Bearer"
                return refusal
        return None


@lru_cache(maxsize=64)
def _is_literal(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost"
    return True


def _explain(error: Exception) -> web.Response:
    if isinstance(error, web.HTTPException):
        response = failure(_EXPLANATIONS.get(error.status, error.reason), error.status)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    if type(error) in _STATUS:
        return failure(str(error), _STATUS[type(error)])
    # Where it happened but not its text, which could quote a record.
    log.error(
        "%s in a request\n%s",
        type(error).__name__,
        "".join(traceback.format_tb(error.__traceback__)),
    )
    return failure("internal error; the log says where", 500)
