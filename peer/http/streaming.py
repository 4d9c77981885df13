"""Answers that can be far larger than their request, and so are never held whole."""

import asyncio
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from aiohttp import HttpVersion11, web
from pydantic_core import to_json

from gossip_learning.peer.http import MAX_BODY
from gossip_learning.peer.http.bodies import BODY_TIMEOUT
from gossip_learning.peer.http.connections import server_of

# Bytes. An answer of up to so many chunks is made whole first, so that its length can be stated.
CHUNK = 1 << 18
MEASURED_CHUNKS = MAX_BODY // CHUNK
NUMBERS_AT_ONCE = 1 << 13


async def stream(request: web.BaseRequest, make: Callable[[], Any]) -> web.StreamResponse:
    """Sends as JSON what `make` gives, which is called when this answer has its turn.

    That may hold arrays, and iterators over the parts of a list.
    """
    async with server_of(request).answers.turn(request):
        return await _send(request, _chunks(_pieces(make())))


async def _send(request: web.BaseRequest, chunks: Iterator[bytes]) -> web.StreamResponse:
    start = list(islice(chunks, MEASURED_CHUNKS))
    if len(start) == 1:
        return web.Response(body=start[0], content_type="application/json")
    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    if len(start[-1]) < CHUNK:
        response.content_length = sum(map(len, start))
    elif request.version < HttpVersion11:  # it has no chunks, so only closing marks the end
        response.force_close()
    try:
        await response.prepare(request)
        for chunk in () if request.method == "HEAD" else chain(start, chunks):
            async with asyncio.timeout(BODY_TIMEOUT):
                await response.write(chunk)
            await asyncio.sleep(0)  # gossip goes on, however fast the client reads
    except (ConnectionError, TimeoutError) as error:
        error.__traceback__ = None  # as in `bodies`
        if request.transport:
            request.transport.abort()
    return response


def _chunks(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Only the last is shorter than a `CHUNK`."""
    chunk = bytearray()
    for piece in pieces:
        chunk += piece
        if len(chunk) >= CHUNK:
            yield bytes(chunk)
            chunk.clear()
    yield bytes(chunk)


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict):
        yield b"{"
        for position, (key, item) in enumerate(value.items()):
            yield b"," * bool(position) + to_json(key) + b":"
            yield from _pieces(item)
        yield b"}"
    elif isinstance(value, np.ndarray) and value.ndim > 1:
        yield from _pieces(iter(value))
    elif isinstance(value, np.ndarray):
        starts = range(0, len(value), NUMBERS_AT_ONCE)
        yield from _pieces(value[start : start + NUMBERS_AT_ONCE].tolist() for start in starts)
    elif isinstance(value, Iterator):
        yield from _items(value)
    else:
        yield to_json(value, inf_nan_mode="null")


def _items(parts: Iterator[Any]) -> Iterator[bytes]:
    """A part that is a list stands for its items, of which it has at least one."""
    yield b"["
    separator = b""
    for part in parts:
        yield separator
        if isinstance(part, list):
            yield to_json(part, inf_nan_mode="null")[1:-1]
        else:
            yield from _pieces(part)
        separator = b","
        del part
    yield b"]"
