"""Keeps a server's clients from using up its files or memory, and from shutting each other out.

Large requests take turns. Where there is no room, the connection that has stalled is closed.
"""

import asyncio
import logging
import sys
from itertools import chain
from typing import Literal, cast

from aiohttp import EMPTY_PAYLOAD, StreamReader, web
from aiohttp.http_exceptions import LineTooLong

from gossip_learning.peer.monitor import Warnings

# Longer than the minute for which proxies and scrapers commonly keep a connection.
IDLE_TIMEOUT = 75.0
# Bytes, for all unfinished requests together.
MAX_HELD = 44 << 20
# aiohttp keeps a connection's last head and answer until the next. Beyond this, they count too.
FREE_LEFTOVERS = 1 << 14
# How many requests at once may have a large body, keep a parsed one, and get a large answer.
# A request takes its turns in this order, so none waits for one that waits for it.
Turn = Literal["body", "parsed", "answer"]
AT_ONCE: dict[Turn, int] = {"body": 3, "parsed": 1, "answer": 2}
# Those who wait for a turn look at those who have one, and close one that has stood still for a
# second. More than LONG_QUEUE of them do so sooner, so that stalled requests cannot pile up.
LOOKS_A_SECOND, LONG_QUEUE = 100, 10
# aiohttp logs a request that it cannot parse, token and record included.
_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)


class Connections:
    def __init__(self) -> None:
        # The longest idle first; and the bytes of unfinished requests, the longest stalled first.
        self.open: dict[Connection, asyncio.Transport] = {}
        self._held: dict[Connection, int] = {}
        self._all_held = 0
        self.queues: dict[Turn, list[Connection]] = {turn: [] for turn in AT_ONCE}
        self._room = _open_files() * 3 // 4  # the rest is for the store and new connections
        self._warn = Warnings().warn

    def admit(self, connection: "Connection", transport: asyncio.Transport) -> None:
        if len(self.open) >= self._room:
            idle = (each for each in self.open if not each.request)
            next(chain(idle, self.open)).abort()
            why = f"{self._room} HTTP connections are open, so the idlest are being closed"
            self._warn("files", f"{why}; raise the limit on open files")
        self.open[connection] = transport

    def hold(self, connection: "Connection", size: int) -> None:
        self._held[connection] = self._held.pop(connection, 0) + size
        self._all_held += size
        while self._all_held > MAX_HELD:
            next(iter(self._held)).abort()
            why = f"unfinished HTTP requests hold {MAX_HELD >> 20} MiB, so those that have stalled"
            self._warn("memory", f"{why} are being closed; send fewer at once")

    def release(self, connection: "Connection") -> None:
        self._all_held -= self._held.pop(connection, 0)


class Connection(web.RequestHandler):
    def __init__(self, server: web.Server, others: Connections) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=IDLE_TIMEOUT,
            access_log=None,  # type: ignore[arg-type]
            logger=_SILENT,
            auto_decompress=False,
            read_bufsize=1 << 16,
        )
        self.all = others
        # The request that is being handled.
        self.request: web.Request | None = None
        # The bytes that it had moved at the last look, and for how many looks that has been so.
        self._moved = self._still_looks = 0
        # The body of the last request. If that was refused, what still comes of it is not kept.
        self._last_body: StreamReader = EMPTY_PAYLOAD

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.all.admit(self, cast(asyncio.Transport, transport))

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.abort()

    def data_received(self, data: bytes) -> None:
        if data and self._last_body.is_eof() and self in self.all.open:
            # A head is kept both as bytes and as text.
            self.all.hold(self, len(data) * (1 if self.request else 2))
        super().data_received(data)

    def abort(self) -> None:
        """Closing would wait for a client that reads nothing."""
        self.all.release(self)
        if transport := self.all.open.pop(self, None):
            transport.abort()

    def finish(self, request: web.Request, response: web.StreamResponse | None) -> None:
        """The request's turns and its room are free again."""
        self.request, self._last_body = None, request.content
        self.all.release(self)
        for queue in self.all.queues.values():
            if self in queue:
                queue.remove(self)
        if self in self.all.open:
            self.all.open[self] = self.all.open.pop(self)
            head = sum(map(len, chain.from_iterable(request.raw_headers)))
            if (size := 2 * head + len(getattr(response, "body", None) or b"")) > FREE_LEFTOVERS:
                self.all.hold(self, size)

    def still_looks(self) -> int:
        """For how many its client has moved nothing. Unlike seconds, looks forgive a busy loop."""
        assert self.request
        body, sent = self.request.content, self.request.writer.output_size
        before, self._moved = self._moved, body.total_bytes + sent
        is_still = self._moved == before and (sent or not body.is_eof())
        self._still_looks = self._still_looks + 1 if is_still else 0
        return self._still_looks

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own answer is not JSON, and quotes the request."""
        super().handle_error(request, status)  # raises if it is too late to answer
        cause = "the request is not valid HTTP" if status == 400 else "internal error"
        if isinstance(exc, LineTooLong):
            cause = "the request's path or one of its headers is too long"
        response = web.json_response({"error": cause}, status=status)
        response.force_close()
        return response


async def take_turn(request: web.Request, turn: Turn) -> None:
    """The turn lasts until the request is answered."""
    connection = cast(Connection, request.protocol)
    queue, at_once = connection.all.queues[turn], AT_ONCE[turn]
    queue.append(connection)
    while connection not in queue[:at_once]:
        for other in queue[:at_once]:
            if other.still_looks() > LOOKS_A_SECOND * min(len(queue) - at_once, LONG_QUEUE):
                other.abort()
        await asyncio.sleep(1 / LOOKS_A_SECOND)
        if connection not in connection.all.open:
            raise web.HTTPRequestTimeout


def _open_files() -> int:
    if sys.platform == "win32":
        return 512  # what select() takes
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
