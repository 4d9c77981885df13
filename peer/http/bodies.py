"""Reads a request's body, and turns it into objects without taking much more memory than it does.

Parsed JSON can take forty times the room of its text. So a large body is measured before it is
parsed, and a long list of instances or records is parsed a part at a time.
"""

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import numpy as np
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from jiter import from_json
from numpy.typing import NDArray

from gossip_learning.peer.http import MAX_BATCH, MAX_BODY
from gossip_learning.peer.http.connections import server_of
from gossip_learning.protocol.errors import InputError, quoted, suggestion

BODY_TIMEOUT = 30.0
# A body of up to so many bytes need not wait for its turn.
SMALL_BODY = 1 << 16
# A body of up to this many bytes is parsed whole. A longer list is parsed in parts of this size.
PART = 1 << 20
# The most commas, colons, brackets and strings that are parsed at once. Each takes up to 46 bytes,
# and the widest vector that a task can have needs 2 ** 20 of them.
MAX_MARKS = 1_100_000

_QUOTE, _COMMA, _COLON, _OPENING, _CLOSING = range(1, 6)
_KINDS = dict(
    zip(b'",:[{]}', (_QUOTE, _COMMA, _COLON, *[_OPENING] * 2, *[_CLOSING] * 2), strict=True)
)
_KIND_OF_BYTE = bytes(_KINDS.get(byte, 0) for byte in range(256))
# Depths are counted modulo 256, which is beyond what the parser takes.
_STEP_OF_KIND = bytes({_OPENING: 1, _CLOSING: 255}.get(kind, 0) for kind in range(256))


async def read_object(request: web.BaseRequest, keys: Collection[str]) -> dict[str, Any]:
    """A JSON object with no other keys. If there are none, the body may also be empty."""
    data = await read(request)
    return _object(data, keys) if keys or data.strip() else {}


def batch_of(
    data: bytes, keys: Collection[str], listed: str
) -> tuple[dict[str, Any], Callable[[], Iterator[list[Any]]] | None]:
    """Parse an object with only these keys. A long list under `listed` is given apart, in parts."""
    if len(data) > PART and (edges := _edges_of_items(data)) is not None:
        content = _object(data[: edges[0] + 1] + data[edges[-1] :], keys)
        if content.get(listed) == []:
            if len(edges) - 1 > MAX_BATCH:
                raise InputError(f"{listed}: a request may have at most {MAX_BATCH} items")
            return content, partial(_parts, data, edges, listed)
    return _object(data, keys), None


async def read(request: web.BaseRequest) -> bytes:
    """Any content type is taken for JSON, so that a bare `curl -d` works."""
    if request.headers.get("Content-Encoding", "").lower() not in ("", "identity"):
        raise web.HTTPUnsupportedMediaType(reason="the body must not be compressed")
    try:
        if request.content.is_eof() and request.content.total_bytes <= MAX_BODY:
            data = request.content.read_nowait()
        else:
            async with asyncio.timeout(BODY_TIMEOUT):
                data = await _rest_of(request)
    except TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError) as error:
        # The request keeps this error, whose frames keep the request and all that was read.
        error.__traceback__ = None
        raise InputError("the body is cut short or badly framed") from None
    return data.removeprefix(b"\xef\xbb\xbf")


async def _rest_of(request: web.BaseRequest) -> bytes:
    too_large = f"the body is larger than {MAX_BODY >> 20} MiB"
    if (size := request.content_length or 0) > MAX_BODY:
        raise web.HTTPRequestEntityTooLarge(MAX_BODY, size, reason=too_large)
    expectation = request.headers.get("Expect", "").lower()
    if expectation == "100-continue" and request.version == HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    chunks, size = [], 0  # one growing buffer would leave holes in the heap
    async with AsyncExitStack() as stack:
        async for chunk in request.content.iter_any():
            chunks.append(chunk)
            before, size = size, size + len(chunk)
            if size > MAX_BODY:
                raise web.HTTPRequestEntityTooLarge(MAX_BODY, size, reason=too_large)
            if before <= SMALL_BODY < size:
                await stack.enter_async_context(server_of(request).uploads.turn(request))
    return b"".join(chunks)


def _object(data: bytes, keys: Collection[str]) -> dict[str, Any]:
    content = _parsed(data, "the body")
    if not isinstance(content, dict):
        wanted = f"a JSON object with {', '.join(keys)}" if keys else "empty: this route takes none"
        raise InputError(f"the body must be {wanted}")
    for key in content:
        if key not in keys:
            hint = suggestion(key, keys) if keys else "this route takes no body"
            raise InputError(f"unknown key {quoted(key)}; {hint}")
    return content


def _parsed(data: bytes, place: str) -> Any:
    if len(data) > MAX_MARKS and np.count_nonzero(_marks(data)) > MAX_MARKS:
        reason = f"{place} has too many values: about a million fit, or 360,000 with names"
        raise web.HTTPRequestEntityTooLarge(MAX_BODY, len(data), reason=reason)
    try:
        return from_json(data, allow_inf_nan=False, catch_duplicate_keys=True)
    except ValueError as error:
        raise InputError(f"{place} is not valid JSON: {str(error)[:200]}") from None


def _marks(data: bytes) -> NDArray[np.uint8]:
    """The kind of each byte, and zero within strings."""
    unescaped = bytearray(data.replace(rb"\\", b"__").replace(rb"\"", b"__"))
    kinds = np.frombuffer(unescaped.translate(_KIND_OF_BYTE), np.uint8)
    is_quoted = np.equal(kinds, _QUOTE, out=np.frombuffer(unescaped, bool))
    kinds[np.logical_xor.accumulate(is_quoted, out=is_quoted)] = 0
    return kinds


def _edges_of_items(data: bytes) -> NDArray[np.intp] | None:
    """Where the brackets and commas of a list are, if it is the object's only compound value.

    The search stops once the list is known to have more than MAX_BATCH items.
    """
    marks = _marks(data)
    depths = marks.tobytes().translate(_STEP_OF_KIND)
    depths = np.frombuffer(depths, np.uint8).cumsum(dtype=np.uint8).tobytes()
    start = depths.find(2)
    end = depths.find(1, start)
    if (
        min(start, end) < 0
        or data[start] != ord("[")
        or data[end] != ord("]")
        or depths.find(2, end) >= 0
    ):
        return None
    marks[np.frombuffer(depths, np.uint8) != 2] = 0
    edges, commas = [start], marks.tobytes()
    while len(edges) <= MAX_BATCH and (comma := commas.find(_COMMA, edges[-1] + 1)) >= 0:
        edges.append(comma)
    return np.array([*edges, end])


def _parts(data: bytes, edges: NDArray[np.intp], listed: str) -> Iterator[list[Any]]:
    first = 0
    while first < len(edges) - 1:
        stop = max(int(edges.searchsorted(edges[first] + PART)) - 1, first + 1)
        place = f"{listed}[{first}]" if stop == first + 1 else f"{listed}[{first}:{stop}]"
        items = memoryview(data)[edges[first] + 1 : edges[stop]]
        # Two lists nest the items as deeply as the body does, so the same limit on depth applies.
        [part] = _parsed(b"".join((b"[[", items, b"]]")), place)
        if not part and len(edges) > 2:
            raise InputError(f"{place} is not valid JSON: expected a value")
        yield part
        del part
        first = stop
