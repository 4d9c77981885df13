"""aiohttp's connections, kept from using up files or memory, and from quoting a bad request."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable
from itertools import chain

from aiohttp import StreamReader, web
from aiohttp.http_exceptions import LineTooLong

from gossip_learning.peer.http.turns import Turns
from gossip_learning.peer.monitor import QUIET_SECONDS, log

# Longer than the minute for which proxies and scrapers commonly keep a connection.
IDLE_TIMEOUT = 75.0
# The connections' share of the limit on open files. The rest is for the store and new connections.
FILES_SHARE = 0.75
# What select() takes on Windows.
WINDOWS_FILES = 512
# How many large bodies and large answers may be under way. Further ones wait.
UPLOADS_AT_ONCE, ANSWERS_AT_ONCE = 3, 2
# Bytes, for all unfinished requests together: those uploads, heads, and the start of the rest.
MAX_HELD = 44 << 20
# aiohttp keeps a connection's last head and answer until the next. Beyond this, they count too.
FREE_LEFTOVERS = 1 << 14
# Reading pauses once twice as many bytes of a body wait for its handler.
READ_AHEAD = 1 << 16

# aiohttp logs a request that it cannot parse, token and record included.
_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)


class Server(web.Server):
    """With no room for a further connection, it closes the one that has been idle longest.

    A connection is busy while the handler has its request. It is idle otherwise, even if part of a
    request's head has come. A busy one is closed only if all are busy.

    With no room for further bytes of unfinished requests, it closes the one that has stalled
    longest.
    """

    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
        failure: Callable[[str, int], web.Response],
    ) -> None:
        super().__init__(self._handle)
        self.failure = failure
        self.uploads, self.answers = Turns(UPLOADS_AT_ONCE), Turns(ANSWERS_AT_ONCE)
        self._handler = handler
        # Both have the oldest first. A connection lets go of its transport before that has closed.
        self._idle: dict[web.RequestHandler, asyncio.Transport] = {}
        self._busy: dict[web.RequestHandler, asyncio.Transport] = {}
        # aiohttp times the wait for a first request only in its latest releases.
        self._first_request_timers: dict[web.RequestHandler, asyncio.TimerHandle] = {}
        self._room = int(_open_files() * FILES_SHARE)
        # The bytes of each unfinished request, with the latest to make progress last.
        self._held: dict[web.RequestHandler, int] = {}
        self._all_held = 0
        self._quiet_until: dict[str, float] = {}

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._idle) + len(self._busy) >= self._room:
            self._close(
                next(iter(self._idle or self._busy)),
                f"{self._room} HTTP connections are open, so the idlest are being closed; "
                "for more, raise the limit on open files",
            )
        self._idle[handler] = transport
        timer = asyncio.get_running_loop().call_later(IDLE_TIMEOUT, transport.close)
        self._first_request_timers[handler] = timer

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self._forget(handler)
        self.uploads.give_up(handler)
        self.answers.give_up(handler)

    def receive(self, connection: web.RequestHandler, size: int) -> None:
        if connection in self._idle:
            size *= 2  # a head is kept as bytes and as text
        self._hold(connection, size)

    def _hold(self, connection: web.RequestHandler, size: int) -> None:
        if connection not in self._idle and connection not in self._busy:
            return
        size += self._release(connection)
        self._held[connection] = size
        self._all_held += size
        while self._all_held > MAX_HELD:
            self._close(
                next(iter(self._held)),
                f"unfinished HTTP requests hold {MAX_HELD >> 20} MiB, so those that have stalled "
                "longest are being closed; send fewer large ones at once",
            )

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        if connection in self._idle:  # or it is closed already
            self._busy[connection] = self._idle.pop(connection)
            self._stop_timer(connection)
        try:
            response = await self._handler(request)
        finally:
            self._release(connection)
            if not request.content.is_eof() and isinstance(connection, _Connection):
                connection.discarded = request.content
            if connection in self._busy:
                self._idle[connection] = self._busy.pop(connection)
        if (size := _leftovers(request, response)) > FREE_LEFTOVERS:
            self._hold(connection, size)
        return response

    def _forget(self, connection: web.RequestHandler) -> None:
        self._idle.pop(connection, None)
        self._busy.pop(connection, None)
        self._release(connection)
        self._stop_timer(connection)

    def _release(self, connection: web.RequestHandler) -> int:
        size = self._held.pop(connection, 0)
        self._all_held -= size
        return size

    def _stop_timer(self, connection: web.RequestHandler) -> None:
        if timer := self._first_request_timers.pop(connection, None):
            timer.cancel()

    def _close(self, connection: web.RequestHandler, why: str) -> None:
        transport = self._idle.get(connection) or self._busy[connection]
        self._forget(connection)
        transport.abort()  # closing would wait for a client that reads nothing
        if time.monotonic() >= self._quiet_until.get(why, 0.0):
            self._quiet_until[why] = time.monotonic() + QUIET_SECONDS
            log.warning("%s", why)


def server_of(request: web.BaseRequest) -> Server:
    assert isinstance(request.protocol, _Connection)
    return request.protocol.server


class _Connection(web.RequestHandler):
    def __init__(self, server: Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=IDLE_TIMEOUT,
            access_log=None,  # type: ignore[arg-type]
            logger=_SILENT,
            auto_decompress=False,
            read_bufsize=READ_AHEAD,
        )
        self.server = server
        # A body that was refused before its end. What still comes of it is not kept.
        self.discarded: StreamReader | None = None

    def data_received(self, data: bytes) -> None:
        if self.discarded is None or self.discarded.is_eof():
            self.server.receive(self, len(data))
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
        response = self.server.failure(cause, status)
        response.force_close()
        return response


def _leftovers(request: web.BaseRequest, response: web.StreamResponse) -> int:
    head = sum(map(len, chain.from_iterable(request.raw_headers)))
    return 2 * head + len(getattr(response, "body", None) or b"")


def _open_files() -> int:
    if sys.platform == "win32":
        return WINDOWS_FILES
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
