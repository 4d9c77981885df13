"""aiohttp's connections, kept from using up the process's files and from quoting a bad request."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from gossip_learning.peer.monitor import QUIET_SECONDS, log

IDLE_TIMEOUT = 75.0
# Of the limit on open files. The rest is for the store, and for connections not yet counted.
FILES_SHARE = 0.75
# What select() takes on Windows.
WINDOWS_FILES = 512

# aiohttp logs a request that it cannot parse, token and record included.
_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)


class Server(web.Server):
    """With no room for a further connection, it closes the one that has been silent longest."""

    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[web.Response]],
        failure: Callable[[str, int], web.Response],
    ) -> None:
        super().__init__(handler)
        self.failure = failure
        self._by_last_use: dict[web.RequestHandler, None] = {}
        self._room = int(_open_files() * FILES_SHARE)
        self._quiet_until = 0.0

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._by_last_use[handler] = None
        if len(self._by_last_use) > self._room:
            self._close_the_idlest()

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self._by_last_use.pop(handler, None)

    def on_use(self, handler: web.RequestHandler) -> None:
        self._by_last_use[handler] = self._by_last_use.pop(handler, None)

    def _close_the_idlest(self) -> None:
        idlest = next(iter(self._by_last_use))
        del self._by_last_use[idlest]
        if idlest.transport:
            idlest.transport.abort()  # closing would wait for a client that reads nothing
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + QUIET_SECONDS
            log.warning(
                "%d HTTP connections are open, so the idlest are being closed; "
                "for more, raise the limit on open files",
                self._room,
            )


class _Connection(web.RequestHandler):
    def __init__(self, server: Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=IDLE_TIMEOUT,
            access_log=None,  # type: ignore[arg-type]
            logger=_SILENT,
            auto_decompress=False,
        )
        self._server = server

    def data_received(self, data: bytes) -> None:
        self._server.on_use(self)
        super().data_received(data)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """`message` may quote the request."""
        super().handle_error(request, status)  # raises if it is too late to answer
        cause = "the request is not valid HTTP" if status == 400 else "internal error"
        if isinstance(exc, LineTooLong):
            cause = "the request's path or one of its headers is too long"
        response = self._server.failure(cause, status)
        response.force_close()
        return response


def _open_files() -> int:
    if sys.platform == "win32":
        return WINDOWS_FILES
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
