"""The live page. It reaches peers and the proxy through these routes, so their token stays here."""

import random
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from aiohttp import web
from pydantic import BaseModel

from gossip_learning.peer.http.bodies import parse, read, reply
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, failure, health, serving
from gossip_learning.peer.network.hosts import HostPort, bind
from gossip_learning.protocol.errors import InputError, NotReadyError
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed.proxy.relay import Network, ProxyFaults
from gossip_learning.testbed.watch.peers import UnreachableError
from gossip_learning.testbed.watch.watcher import Watcher

# Python's own table takes these from the system, where they may be wrong.
TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
PAGES = {
    "/" + file.name.removesuffix("index.html"): (file.read_text("utf-8"), kind)
    for file in files(__package__).joinpath("static").iterdir()
    if (kind := TYPES.get(file.name.partition(".")[2]))
}
POLICY = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"


class Question(BaseModel):
    peer: str
    features: Any
    voted: bool = False


@asynccontextmanager
async def dashboard(
    watcher: Watcher, where: HostPort, token: str | None = None, public_to: Sequence[Network] = ()
) -> AsyncIterator[str]:
    """Yields its URL."""
    site = _Site(watcher)
    routes = [
        *(Route("GET", path, site.page) for path in PAGES),
        Route("GET", "/healthz", health),
        Route("GET", "/api/state", site.state),
        Route("GET", "/api/curve.csv", site.curve),
        Route("GET", "/api/task", site.task),
        Route("GET", "/api/example", site.example),
        Route("POST", "/api/predict", site.predict),
        Route("GET", "/api/faults", site.faults),
        Route("PATCH", "/api/faults", site.faults),
    ]
    guard = Guard(token, open_paths={*PAGES, "/healthz"})
    if public_to:
        guard.public_paths, guard.public_networks = {route.path for route in routes}, public_to
    with bind(where, socket.SOCK_STREAM) as sock:
        async with serving(application(guard, routes), sock) as url:
            yield url


@dataclass
class _Site:
    watcher: Watcher

    async def page(self, request: web.Request) -> web.Response:
        text, kind = PAGES[request.path]
        headers = {"Content-Security-Policy": POLICY, "X-Content-Type-Options": "nosniff"}
        return web.Response(text=text, content_type=kind, headers=headers)

    async def state(self, request: web.Request) -> web.Response:
        has = {"has_proxy": self.watcher.proxy_url is not None, "has_test": self.watcher.has_test}
        return reply(self.watcher.result() | has)

    async def curve(self, request: web.Request) -> web.Response:
        return web.Response(text=self.watcher.to_csv(), content_type="text/csv")

    async def task(self, request: web.Request) -> web.Response:
        if self.watcher.compiled is None:
            raise NotReadyError("no peer has answered yet")
        return reply(self.watcher.compiled.task.to_dict())

    async def example(self, request: web.Request) -> web.Response:
        if not self.watcher.has_test:
            return failure("there are no test rows; give --test", 404)
        if not self.watcher.test:
            raise NotReadyError("no peer has answered yet")
        return reply(random.choice(self.watcher.test))

    async def predict(self, request: web.Request) -> web.Response:
        question = validated(Question, parse(await read(request), Question.model_fields))
        if not self.watcher.may_ask(question.peer):
            raise InputError("that is not one of the watched peers")
        body = {"instances": [question.features], "voted": question.voted}
        return await self._relay("POST", f"{question.peer}/v1/predict", body)

    async def faults(self, request: web.Request) -> web.Response:
        if self.watcher.proxy_url is None:
            return failure("there is no fault proxy; give --proxy", 404)
        if request.method != "PATCH":
            return await self._relay("GET", f"{self.watcher.proxy_url}/v1/faults")
        changes = parse(await read(request), ProxyFaults.model_fields)
        return await self._relay("PATCH", f"{self.watcher.proxy_url}/v1/faults", changes)

    async def _relay(self, method: str, url: str, body: object = None) -> web.Response:
        try:
            status, answer = await self.watcher.caller.call(method, url, body)
        except UnreachableError as error:
            return failure(f"{url}: {error}", 502)
        return reply(answer, 502 if status == 401 else status)
