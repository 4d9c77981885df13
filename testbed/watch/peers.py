"""Which peers to watch, and asking one of them over HTTP."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
from pydantic_core import from_json

from gossip_learning.peer.files.decoding import read_text
from gossip_learning.peer.http.client import base_url
from gossip_learning.peer.network.hosts import HostPort, resolve
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.wire import address

DEFAULT_PORT = 7471
CONNECT_TIMEOUT = 2.0
TIMEOUT = 5.0


class UnreachableError(Exception):
    """The message says why, briefly."""


def urls_in(path: Path) -> list[str]:
    urls = []
    try:
        for number, line in enumerate(read_text(path)[0].splitlines(), 1):
            if text := line.partition("#")[0].strip():
                try:
                    urls.append(base_url(text))
                except InputError as error:
                    raise InputError(f"line {number}: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return urls


@dataclass(frozen=True)
class Sources:
    urls: tuple[str, ...] = ()
    # Every address of each name is a peer. They are looked up again for each sample.
    names: tuple[HostPort, ...] = ()

    @staticmethod
    def parse_name(text: str) -> HostPort:
        return HostPort.parse(text if ":" in text else f"{text}:{DEFAULT_PORT}")

    async def current(self) -> list[str]:
        found = [peer for name in self.names for peer in await resolve(name)]
        return list(
            dict.fromkeys([*self.urls, *(f"http://{address.show(peer)}" for peer in found)])
        )


class Caller:
    def __init__(self, token: str | None) -> None:
        self._session = aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=aiohttp.ClientTimeout(
                sock_connect=CONNECT_TIMEOUT, sock_read=TIMEOUT, total=30
            ),
            connector=aiohttp.TCPConnector(limit=256),
        )

    async def aclose(self) -> None:
        await self._session.close()

    async def call(self, method: str, url: str, content: Any = None) -> tuple[int, dict[str, Any]]:
        try:
            async with self._session.request(
                method, url, json=content, allow_redirects=False
            ) as reply:
                answer = from_json(await reply.read())
        except TimeoutError:
            raise UnreachableError("timed out") from None
        except aiohttp.ClientError:
            raise UnreachableError("no connection") from None
        except ValueError:
            answer = None
        if not isinstance(answer, dict):
            raise UnreachableError("not a gossip-learning server")
        return reply.status, answer

    async def get(self, url: str) -> dict[str, Any]:
        status, answer = await self.call("GET", url)
        if status != 200:
            raise UnreachableError("needs its token" if status == 401 else f"HTTP {status}")
        return answer
