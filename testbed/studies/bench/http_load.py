"""A minimal HTTP client, so that the server and not the client sets the rate; and its floor."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing

from aiohttp import web

from gossip_learning.peer.network.hosts import ANY_PORT, HostPort
from gossip_learning.protocol.errors import InputError

CONNECTIONS = 16
STEADY_INTERVAL = 0.02
_LENGTH = re.compile(rb"Content-Length: (\d+)")


async def serve_constant() -> HostPort:
    """In a helper process: an application whose one route has a constant answer."""

    async def answer(request: web.Request) -> web.Response:
        return web.Response(body=b'{"label": 1}', content_type="application/json")

    app = web.Application()
    app.router.add_post("/v1/predict", answer)
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, *ANY_PORT).start()
    return HostPort(*runner.addresses[0])


async def requests_per_second(where: HostPort, body: bytes, seconds: float) -> float:
    started = time.monotonic()

    async def keep_asking() -> int:
        count = 0
        async with _asking(where, body) as ask:
            while time.monotonic() - started < seconds:
                await ask()
                count += 1
        return count

    counts = await asyncio.gather(*(keep_asking() for _ in range(CONNECTIONS)))
    return sum(counts) / (time.monotonic() - started)


async def waits(where: HostPort, body: bytes, seconds: float) -> list[float]:
    """Each counts from when its request was due, so a stall shows in all that it delays."""
    started, found = time.monotonic(), []
    async with _asking(where, body) as ask:
        for number in range(round(seconds / STEADY_INTERVAL)):
            due = started + number * STEADY_INTERVAL
            await asyncio.sleep(due - time.monotonic())
            await ask()
            found.append(time.monotonic() - due)
    return found


@asynccontextmanager
async def _asking(where: HostPort, body: bytes) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    head = f"POST /v1/predict HTTP/1.1\r\nHost: {where}\r\nContent-Length: {len(body)}\r\n\r\n"
    request, (reader, writer) = head.encode() + body, await asyncio.open_connection(*where)

    async def ask() -> None:
        writer.write(request)
        headers = await reader.readuntil(b"\r\n\r\n")
        if not headers.startswith(b"HTTP/1.1 200"):
            raise InputError(f"the server answered {headers.splitlines()[0].decode()}")
        if length := _LENGTH.search(headers):
            await reader.readexactly(int(length[1]))
        else:  # in chunks, of which the last is empty
            while len(await reader.readexactly(int(await reader.readline(), 16) + 2)) > 2:
                pass

    with closing(writer):
        yield ask
