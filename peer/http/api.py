"""The peer's routes."""

from collections.abc import Sequence
from typing import Annotated, Any, Protocol

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from gossip_learning.peer.http import openapi
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.router import router
from gossip_learning.peer.http.server import Handler, failure, health, read_body, reply
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import Task


class ServedPeer(Protocol):
    """What the routes ask of a `Peer`, which starts them and so cannot be imported here."""

    @property
    def model_age(self) -> int: ...
    def predict(self, instances: Sequence[Any], voted: bool) -> list[dict[str, Any]]: ...
    async def teach(self, features: Any, label: Any) -> None: ...
    async def forget(self) -> None: ...
    def model(self, voters: bool) -> dict[str, Any]: ...
    def status(self) -> dict[str, Any]: ...


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Question(_Body):
    instances: Annotated[list[Any], Field(max_length=openapi.MAX_BATCH)]
    voted: bool = False


class Lesson(_Body):
    features: Any
    label: Any


class Routes:
    def __init__(self, peer: ServedPeer, task: Task) -> None:
        self._peer = peer
        self._task = task

    async def predict(self, request: web.BaseRequest) -> web.Response:
        question = await read_body(request, Question)
        predictions = self._peer.predict(question.instances, question.voted)
        return reply({"predictions": predictions, "model_age": self._peer.model_age})

    async def teach(self, request: web.BaseRequest) -> web.Response:
        lesson = await read_body(request, Lesson)
        await self._peer.teach(lesson.features, lesson.label)
        return reply({"records": self._peer.status()["records"]})

    async def forget(self, request: web.BaseRequest) -> web.Response:
        await self._peer.forget()
        return reply({"records": 0})

    async def model(self, request: web.BaseRequest) -> web.Response:
        voters = request.query.get("voters", "false")
        if voters not in ("true", "false"):
            raise InputError("voters must be true or false")
        return reply(self._peer.model(voters == "true"))

    async def task(self, request: web.BaseRequest) -> web.Response:
        return reply(self._task.to_dict())

    async def status(self, request: web.BaseRequest) -> web.Response:
        return reply(self._peer.status())

    async def metrics(self, request: web.BaseRequest) -> web.Response:
        from gossip_learning.peer.http import metrics  # most peers are never scraped

        body = metrics.exposition(self._peer.status())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def readiness(self, request: web.BaseRequest) -> web.Response:
        return (
            reply({"status": "ok"})
            if self._peer.model_age
            else failure("no trained model yet", 503)
        )

    async def description(self, request: web.BaseRequest) -> web.Response:
        return reply(openapi.describe(self._task))


def create_api(peer: ServedPeer, task: Task, guard: Guard) -> Handler:
    routes = Routes(peer, task)
    return router(
        guard,
        {
            "/v1/predict": {"POST": routes.predict},
            "/v1/records": {"POST": routes.teach, "DELETE": routes.forget},
            "/v1/model": {"GET": routes.model},
            "/v1/task": {"GET": routes.task},
            "/v1/status": {"GET": routes.status},
            "/metrics": {"GET": routes.metrics},
            "/healthz": {"GET": health},
            "/readyz": {"GET": routes.readiness},
            "/openapi.json": {"GET": routes.description},
        },
    )
