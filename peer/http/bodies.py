"""JSON in and out. A large body or answer waits for its turn, and an answer is never held whole."""

import asyncio
from collections.abc import Collection, Iterator
from itertools import chain
from typing import Any

import numpy as np
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from jiter import from_json
from pydantic_core import to_json

from gossip_learning.peer.http import MAX_BODY, MAX_MARKS
from gossip_learning.peer.http.connections import take_turn
from gossip_learning.protocol.errors import InputError, quoted, suggestion

# Seconds for a whole body, and for each chunk of an answer.
TIMEOUT = 30.0
# Beyond these sizes, a body needs a turn to be read, and another to be parsed.
LARGE, HUGE = 1 << 16, 1 << 20
CHUNK = 1 << 18
NUMBERS_AT_ONCE = 1 << 13


async def read(request: web.Request) -> bytes:
    """aiohttp's `read` would keep the body until the connection's next request."""
    if request.headers.get("Content-Encoding", "").lower() not in ("", "identity"):
        raise web.HTTPUnsupportedMediaType(text="the body must not be compressed")
    try:
        if request.content.is_eof() and request.content.total_bytes <= LARGE:
            return request.content.read_nowait()
        async with asyncio.timeout(TIMEOUT):
            data = await _receive(request)
    except TimeoutError:
        raise web.HTTPRequestTimeout(text="the body took too long") from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError) as error:
        # The request keeps this error, whose frames keep the request and all that was read.
        error.__traceback__ = None
        raise InputError("the body is cut short or badly framed") from None
    if len(data) > HUGE:
        await take_turn(request, "parsed")
    return data


async def _receive(request: web.Request) -> bytes:
    chunks, size = list[bytes](), 0  # one growing buffer would leave holes in the heap
    while max(size, request.content_length or 0) <= MAX_BODY:
        if not (chunk := await request.content.readany()):
            return b"".join(chunks)
        chunks.append(chunk)
        size += len(chunk)
        if size - len(chunk) <= LARGE < size:
            await take_turn(request, "body")
    raise _too_large(f"is larger than {MAX_BODY >> 20} MiB")


def _too_large(how: str) -> web.HTTPException:
    return web.HTTPRequestEntityTooLarge(MAX_BODY, 0, text=f"the body {how}")


def parse(data: bytes, keys: Collection[str]) -> dict[str, Any]:
    """An object with no other keys. The content type is not asked, so a bare `curl -d` works."""
    if len(data) > MAX_MARKS and sum(map(data.count, b",:[]{}"), data.count(b'"') / 2) > MAX_MARKS:
        raise _too_large("has too many values: about a million fit, or 360,000 with names")
    try:
        data = data.removeprefix(b"\xef\xbb\xbf")
        content = from_json(data, allow_inf_nan=False, catch_duplicate_keys=True)
    except ValueError as error:
        raise InputError(f"the body is not valid JSON: {str(error)[:200]}") from None
    if not isinstance(content, dict):
        wanted = f"a JSON object with {', '.join(keys)}" if keys else "empty: this route takes none"
        raise InputError(f"the body must be {wanted}")
    for key in content:
        if key not in keys:
            hint = suggestion(key, keys) if keys else "this route takes no body"
            raise InputError(f"unknown key {quoted(key)}; {hint}")
    return content


def reply(content: object, status: int = 200) -> web.Response:
    body = to_json(content, inf_nan_mode="null")
    return web.Response(body=body, status=status, content_type="application/json")


async def stream(request: web.Request, content: object) -> web.StreamResponse:
    """As `reply`, but the content may hold arrays, and iterators over the parts of a list."""
    chunks = _chunks(content)
    if len(first := next(chunks)) < CHUNK:
        return web.Response(body=first, content_type="application/json")
    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    if request.version < HttpVersion11:  # it has no chunks, so only closing marks the end
        response.force_close()
    try:
        await response.prepare(request)
        for chunk in () if request.method == "HEAD" else chain([first], chunks):
            async with asyncio.timeout(TIMEOUT):
                await response.write(chunk)
            await asyncio.sleep(0)  # gossip goes on, however fast the client reads
    except (ConnectionError, TimeoutError) as error:
        error.__traceback__ = None  # as in `read`
        if request.transport:
            request.transport.abort()
    return response


def _chunks(content: object) -> Iterator[bytearray]:
    chunk = bytearray()
    for piece in _pieces(content):
        chunk += piece
        if len(chunk) >= CHUNK:
            yield chunk
            chunk = bytearray()
    yield chunk


def _pieces(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        array, size = value, NUMBERS_AT_ONCE
        runs = (array[start : start + size].tolist() for start in range(0, len(array), size))
        value = iter(array) if array.ndim > 1 else runs
    if isinstance(value, dict):
        yield b"{"
        for position, (key, item) in enumerate(value.items()):
            yield (b"," if position else b"") + to_json(key) + b":"
            yield from _pieces(item)
        yield b"}"
    elif isinstance(value, Iterator):
        yield b"["
        for position, part in enumerate(value):
            yield b"," if position else b""
            # A part that is a list stands for its items, of which it has at least one.
            is_run = isinstance(part, list)
            yield from [to_json(part, inf_nan_mode="null")[1:-1]] if is_run else _pieces(part)
        yield b"]"
    else:
        yield to_json(value, inf_nan_mode="null")
