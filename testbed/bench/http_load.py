"""A minimal HTTP client, so that the server and not the client sets the rate."""

import asyncio
import re
import time

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError

CONNECTIONS = 16
_LENGTH = re.compile(rb"Content-Length: (\d+)")


async def requests_per_second(where: HostPort, body: bytes, seconds: float) -> float:
    head = f"POST /v1/predict HTTP/1.1\r\nHost: {where}\r\nContent-Length: {len(body)}\r\n\r\n"
    request, started = head.encode() + body, time.monotonic()

    async def keep_asking() -> int:
        reader, writer = await asyncio.open_connection(*where)
        count = 0
        while time.monotonic() - started < seconds:
            writer.write(request)
            headers = await reader.readuntil(b"\r\n\r\n")
            if not headers.startswith(b"HTTP/1.1 200"):
                raise InputError(f"the server answered {headers.splitlines()[0].decode()}")
            if length := _LENGTH.search(headers):
                await reader.readexactly(int(length[1]))
            else:  # in chunks, of which the last is empty
                while len(await reader.readexactly(int(await reader.readline(), 16) + 2)) > 2:
                    pass
            count += 1
        writer.close()
        return count

    counts = await asyncio.gather(*(keep_asking() for _ in range(CONNECTIONS)))
    return sum(counts) / (time.monotonic() - started)
