"""The live page. It reaches peers and the proxy through these routes, so their token stays here."""

import random
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from aiohttp import web
from pydantic import BaseModel

from gossip_learning.peer.http.bodies import read_object
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.router import Route, router
from gossip_learning.peer.http.server import Handler, failure, health, reply
from gossip_learning.protocol.errors import InputError, NotReadyError
from gossip_learning.protocol.validation import validated
from gossip_learning.testbed.proxy.relay import Network, ProxyFaults
from gossip_learning.testbed.watch.peers import UnreachableError
from gossip_learning.testbed.watch.watcher import Watcher

SCRIPTS = ("app", "ask", "chart", "faults", "page", "peers", "views")
PAGES = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in SCRIPTS},
}
POLICY = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"


class Question(BaseModel):
    peer: str
    features: Any
    voted: bool = False


class Dashboard:
    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._proxy_url = watcher.proxy_url

    def handler(self, token: str | None, public_to: Sequence[Network] = ()) -> Handler:
        routes = {
            **{path: {"GET": Route(_page(*page))} for path, page in PAGES.items()},
            "/healthz": {"GET": Route(health)},
            "/api/state": {"GET": Route(self._state)},
            "/api/curve.csv": {"GET": Route(self._csv)},
            "/api/task": {"GET": Route(self._task)},
            "/api/example": {"GET": Route(self._example)},
            "/api/predict": {"POST": Route(self._predict, has_body=True)},
            "/api/faults": {
                "GET": Route(self._faults),
                "PATCH": Route(self._faults, has_body=True),
            },
        }
        guard = Guard(token, open_paths={*PAGES, "/healthz"})
        if public_to:
            guard.public_paths, guard.public_networks = set(routes), public_to
        return router(guard, routes)

    async def _state(self, request: web.BaseRequest) -> web.Response:
        has = {"has_proxy": self._proxy_url is not None, "has_test": self._watcher.has_test}
        return reply(self._watcher.result() | has)

    async def _csv(self, request: web.BaseRequest) -> web.Response:
        return web.Response(text=self._watcher.to_csv(), content_type="text/csv")

    async def _task(self, request: web.BaseRequest) -> web.Response:
        if self._watcher.compiled is None:
            raise NotReadyError("no peer has answered yet")
        return reply(self._watcher.compiled.task.to_dict())

    async def _example(self, request: web.BaseRequest) -> web.Response:
        if not self._watcher.has_test:
            return failure("there are no test rows; give --test", 404)
        if not self._watcher.test:
            raise NotReadyError("no peer has answered yet")
        return reply(random.choice(self._watcher.test))

    async def _predict(self, request: web.BaseRequest) -> web.Response:
        question = validated(Question, await read_object(request, Question.model_fields))
        if not self._watcher.may_ask(question.peer):
            raise InputError("that is not one of the watched peers")
        body = {"instances": [question.features], "voted": question.voted}
        return await self._relay("POST", f"{question.peer}/v1/predict", body)

    async def _faults(self, request: web.BaseRequest) -> web.Response:
        if self._proxy_url is None:
            return failure("there is no fault proxy; give --proxy", 404)
        is_change = request.method == "PATCH"
        changes = await read_object(request, ProxyFaults.model_fields) if is_change else None
        return await self._relay(
            "GET" if changes is None else "PATCH", f"{self._proxy_url}/v1/faults", changes
        )

    async def _relay(self, method: str, url: str, body: Any) -> web.Response:
        try:
            status, answer = await self._watcher.caller.call(method, url, body)
        except UnreachableError as error:
            return failure(f"{url}: {error}", 502)
        return reply(answer, 502 if status == 401 else status)


def _page(name: str, content_type: str) -> Handler:
    text = files(__package__).joinpath("static", name).read_text(encoding="utf-8")
    headers = {"Content-Security-Policy": POLICY, "X-Content-Type-Options": "nosniff"}

    async def serve(request: web.BaseRequest) -> web.Response:
        return web.Response(text=text, content_type=content_type, headers=headers)

    return serve
