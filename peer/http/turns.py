"""Large transfers take turns, so that few are in memory at once and none fails for the others."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiohttp import web

# While others wait, each transfer is looked at every LOOK_INTERVAL seconds, and closed after
# MAX_STILL_LOOKS without progress. Counting looks, not seconds, forgives a stall of the whole loop.
MAX_STILL_LOOKS, LOOK_INTERVAL = 50, 0.02
# Beyond this length, a queue shortens that wait in proportion, so stalled transfers cannot pile up.
LONG_QUEUE = 10


@dataclass(eq=False)
class _Transfer:
    request: web.BaseRequest
    # The bytes that it had moved at the last look, and for how many looks that has been so.
    moved: int = 0
    still_looks: int = 0

    def close_if_stalled(self, patience: float) -> None:
        before, request = self.moved, self.request
        self.moved = request.content.total_bytes + request.writer.output_size
        self.still_looks = self.still_looks + 1 if self.moved == before else 0
        if self.still_looks > patience and request.transport:
            request.transport.abort()


class Turns:
    def __init__(self, at_once: int) -> None:
        self._at_once = at_once
        self._queue = asyncio.Lock()
        # For each waiting connection, what ends its wait.
        self._waiting: dict[web.RequestHandler, asyncio.Timeout] = {}
        self._under_way: set[_Transfer] = set()

    @asynccontextmanager
    async def turn(self, request: web.BaseRequest) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(None) as deadline:
                self._waiting[request.protocol] = deadline
                if request.transport is None:
                    self.give_up(request.protocol)
                await self._wait()
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        finally:
            self._waiting.pop(request.protocol, None)
        self._under_way.add(transfer := _Transfer(request))
        try:
            yield
        finally:
            self._under_way.remove(transfer)

    def give_up(self, connection: web.RequestHandler) -> None:
        """End the wait of a connection that has closed, so that its request's memory is freed."""
        if deadline := self._waiting.pop(connection, None):
            deadline.reschedule(0)

    async def _wait(self) -> None:
        async with self._queue:
            while len(self._under_way) >= self._at_once:
                await asyncio.sleep(LOOK_INTERVAL)
                for other in self._under_way:
                    other.close_if_stalled(
                        MAX_STILL_LOOKS / max(len(self._waiting) / LONG_QUEUE, 1)
                    )
