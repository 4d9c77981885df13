"""Keeps a server's clients from using up its files or memory, and from shutting each other out.

Large requests take turns. Where there is no room, the connection that has stalled is closed.
"""

import asyncio
import logging
import sys
import time
from contextlib import suppress
from itertools import chain
from typing import Literal, cast

from aiohttp import EMPTY_PAYLOAD, StreamReader, web
from aiohttp.http_exceptions import LineTooLong
from aiohttp.typedefs import Handler

from gossip_learning.peer.monitor import QUIET_SECONDS, log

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
LOOK_INTERVAL, LOOKS_A_SECOND, LONG_QUEUE = 0.02, 50, 10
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
        self._quiet_until: dict[str, float] = {}

    def admit(self, connection: "Connection", transport: asyncio.Transport) -> None:
        if len(self.open) >= self._room:
            why = f"{self._room} HTTP connections are open, so the idlest are being closed; "
            idle = (each for each in self.open if not each.request)
            self._close(next(chain(idle, self.open)), why + "raise the limit on open files")
        self.open[connection] = transport

    def hold(self, connection: "Connection", size: int) -> None:
        self._held[connection] = self._held.pop(connection, 0) + size
        self._all_held += size
        while self._all_held > MAX_HELD:
            why = f"unfinished HTTP requests hold {MAX_HELD >> 20} MiB, so those that have stalled "
            self._close(next(iter(self._held)), why + "are being closed; send fewer at once")

    def release(self, connection: "Connection") -> None:
        self._all_held -= self._held.pop(connection, 0)

    def _close(self, connection: "Connection", why: str) -> None:
        connection.abort()
        if time.monotonic() >= self._quiet_until.get(why, 0.0):
            self._quiet_until[why] = time.monotonic() + QUIET_SECONDS
            log.warning("%s", why)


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
        self._all = others
        # The request that is being handled, the turns that it has asked for, and its call to one.
        self.request: web.Request | None = None
        self._turns: list[Turn] = []
        self._called = asyncio.Event()
        # The bytes that it had moved at the last look, and for how many looks that has been so.
        self._moved = self._still_looks = 0
        # The body of the last request. If that was refused, what still comes of it is not kept.
        self._last_body: StreamReader = EMPTY_PAYLOAD

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._all.admit(self, cast(asyncio.Transport, transport))

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.abort()

    def data_received(self, data: bytes) -> None:
        if data and self._last_body.is_eof() and self in self._all.open:
            # A head is kept both as bytes and as text.
            self._all.hold(self, len(data) * (1 if self.request else 2))
        super().data_received(data)

    def abort(self) -> None:
        """Closing would wait for a client that reads nothing."""
        self._all.release(self)
        if transport := self._all.open.pop(self, None):
            transport.abort()

    async def handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self.request = request
        try:
            response = await handler(request)
        finally:
            self.request, self._last_body = None, request.content
            self._all.release(self)
            while self._turns:
                queue = self._all.queues[turn := self._turns.pop()]
                queue.remove(self)
                for other in queue[: AT_ONCE[turn]]:
                    other._called.set()
        if self in self._all.open:
            self._all.open[self] = self._all.open.pop(self)
            head = sum(map(len, chain.from_iterable(request.raw_headers)))
            if (size := 2 * head + len(getattr(response, "body", None) or b"")) > FREE_LEFTOVERS:
                self._all.hold(self, size)
        return response

    async def wait_for(self, turn: Turn) -> None:
        queue, at_once = self._all.queues[turn], AT_ONCE[turn]
        queue.append(self)
        self._turns.append(turn)
        while self not in queue[:at_once]:
            for other in queue[:at_once]:
                other.close_if_stalled(LOOKS_A_SECOND * min(len(queue) - at_once, LONG_QUEUE))
            self._called.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(LOOK_INTERVAL):
                    await self._called.wait()
            if self not in self._all.open:
                raise web.HTTPRequestTimeout

    def close_if_stalled(self, most_looks: int) -> None:
        """Counting looks, not seconds, forgives a stall of the whole loop."""
        assert self.request
        body, sent = self.request.content, self.request.writer.output_size
        before, self._moved = self._moved, body.total_bytes + sent
        is_up_to_client = sent or not body.is_eof()
        self._still_looks = (
            self._still_looks + 1 if is_up_to_client and self._moved == before else 0
        )
        if self._still_looks > most_looks:
            self.abort()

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


@web.middleware
async def accounted(request: web.Request, handler: Handler) -> web.StreamResponse:
    return await cast(Connection, request.protocol).handle(request, handler)


async def take_turn(request: web.Request, turn: Turn) -> None:
    """The turn lasts until the request is answered."""
    await cast(Connection, request.protocol).wait_for(turn)


def _open_files() -> int:
    if sys.platform == "win32":
        return 512  # what select() takes
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
