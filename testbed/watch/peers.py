"""Which peers to watch, and asking them over HTTP."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from pydantic_core import from_json

from gossip_learning.peer.http.client import base_url
from gossip_learning.peer.network.hosts import HostPort, look_up, resolve
from gossip_learning.protocol.errors import within
from gossip_learning.protocol.wire import address
from gossip_learning.readers.decoding import read_text

Key = TypeVar("Key")
Answer = TypeVar("Answer")

DEFAULT_PORT = 7471
CONNECT_TIMEOUT = 2.0
TIMEOUT = 5.0


class UnreachableError(Exception):
    """The message says why, briefly."""


def urls_in(path: Path) -> list[str]:
    urls = []
    with within(str(path)):
        for number, line in enumerate(read_text(path)[0].splitlines(), 1):
            if text := line.partition("#")[0].strip():
                with within(f"line {number}"):
                    urls.append(base_url(text))
    return urls


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


class Poll(Generic[Key, Answer]):
    """Asks many at once, again and again, without letting the dead set the pace.

    It does not wait for a key whose last answer was bad, but repeats that until a new one.
    """

    def __init__(
        self, ask: Callable[[Key], Awaitable[Answer]], is_good: Callable[[Answer], bool] = bool
    ) -> None:
        self._ask, self._is_good = ask, is_good
        self._asking: dict[Key, asyncio.Future[Answer]] = {}
        self._answers: dict[Key, Answer] = {}

    async def answers(self, keys: Collection[Key]) -> dict[Key, Answer]:
        self._collect()
        for key in keys:
            if key not in self._asking:
                self._asking[key] = asyncio.ensure_future(self._ask(key))
        bad = {key for key, answer in self._answers.items() if not self._is_good(answer)}
        if awaited := [self._asking[key] for key in keys if key not in bad]:
            await asyncio.wait(awaited)
        self._collect()
        self._answers = {key: self._answers[key] for key in keys}
        return dict(self._answers)

    def close(self) -> None:
        for question in self._asking.values():
            question.cancel()

    def _collect(self) -> None:
        for key in [key for key, question in self._asking.items() if question.done()]:
            self._answers[key] = self._asking.pop(key).result()


class Sources:
    """Every address of each of `names` is a peer. They are looked up again for each sample."""

    def __init__(
        self,
        urls: Sequence[str],
        names: Sequence[HostPort] = (),
        discovered: Callable[[], dict[str, str | None]] = dict,
    ) -> None:
        self._urls, self._names, self._discovered = urls, names, discovered
        self._lookups = Poll(resolve)

    @staticmethod
    def parse_name(text: str) -> HostPort:
        return HostPort.parse(text if ":" in text else f"{text}:{DEFAULT_PORT}")

    async def current(self) -> dict[str, str | None]:
        """Each peer's URL, and what keeps it from being asked."""
        answers = (await self._lookups.answers(self._names)).values()
        found = (f"http://{address.show(peer)}" for peers in answers for peer in peers)
        return self._discovered() | dict.fromkeys([*self._urls, *found])


class _Resolver(AbstractResolver):
    """The loop's own has a few threads, which names that do not answer would keep from the rest."""

    def __init__(self) -> None:
        self.best: dict[str, str] = {}

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        if not (ips := await look_up(host)):
            raise socket.gaierror(socket.EAI_NONAME, host)
        self.best[host] = ips[0]
        families = {ip: socket.AF_INET6 if ":" in ip else socket.AF_INET for ip in ips}
        flags = socket.AI_NUMERICHOST
        return [
            ResolveResult(hostname=host, host=ip, port=port, family=kind, proto=0, flags=flags)
            for ip, kind in families.items()
        ]

    async def close(self) -> None:
        pass


class Caller:
    def __init__(self, token: str | None) -> None:
        self._credentials = {"Authorization": f"Bearer {token}"} if token else None
        self._resolver = _Resolver()
        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_TIMEOUT, sock_read=TIMEOUT, total=30)
        connector = aiohttp.TCPConnector(limit=256, resolver=self._resolver)
        self._session = aiohttp.ClientSession(timeout=timeout, connector=connector)

    async def aclose(self) -> None:
        await self._session.close()

    def ip_of(self, url: str) -> str:
        """Of a URL that has answered."""
        host = urlsplit(url).hostname or ""
        return self._resolver.best.get(host, host)

    async def is_served(self, url: str) -> bool:
        """Whether one of our servers seems to be there. It is asked without the token."""
        with suppress(TimeoutError, aiohttp.ClientError, ValueError):
            async with self._session.get(f"{url}/healthz", allow_redirects=False) as reply:
                return bool(from_json(await reply.content.read(64)) == {"status": "ok"})
        return False

    async def call(self, method: str, url: str, content: Any = None) -> tuple[int, dict[str, Any]]:
        try:
            async with self._session.request(
                method, url, json=content, headers=self._credentials, allow_redirects=False
            ) as reply:
                answer = from_json(await reply.read())
        except TimeoutError:
            raise UnreachableError("timed out") from None
        except aiohttp.ClientError as error:
            is_unknown = isinstance(error.__cause__, socket.gaierror)
            raise UnreachableError("unknown name" if is_unknown else "no connection") from None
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
