"""The peer's routes."""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Annotated, Any, NamedTuple

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from gossip_learning.peer.http import openapi
from gossip_learning.peer.http.bodies import MAX_BATCH, batch_of, read, read_object
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.router import Route, router
from gossip_learning.peer.http.server import Handler, failure, health, reply
from gossip_learning.peer.http.streaming import stream
from gossip_learning.peer.http.usage import Usage
from gossip_learning.peer.local_model import LocalModel, Parts
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.validation import validated


class Served(NamedTuple):
    """The parts of a `Peer`, which starts the routes and so cannot be imported here."""

    task: Task
    persistence: Persistence
    model: Callable[[], LocalModel]
    status: Callable[[], dict[str, Any]]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Question(_Body):
    instances: Annotated[list[Any], Field(max_length=MAX_BATCH)]
    voted: bool = False


_QUESTION_KEYS = tuple(Question.model_fields)


def _question(data: bytes) -> tuple[Question, Parts | None]:
    content, parts = batch_of(data, _QUESTION_KEYS, "instances")
    return validated(Question, content), parts


def _instances(data: bytes) -> Iterator[list[Any]]:
    yield _question(data)[0].instances


class NewRecord(_Body):
    features: Any
    label: Any


class Routes:
    def __init__(self, peer: Served) -> None:
        self.usage = Usage()
        self._peer = peer

    async def predict(self, request: web.BaseRequest) -> web.StreamResponse:
        data = await read(request)
        (question, parts), model = _question(data), self._peer.model()
        if parts is None and len(question.instances) <= model.few:
            few = model.predict(question.instances, question.voted)
            self.usage.predictions += len(few)
            return reply({"predictions": few, "model_age": model.age})
        # While it waits for its turn it keeps only its text, and its model is chosen afterwards.
        voted, parts = question.voted, parts or partial(_instances, data)
        del question, model
        return await stream(request, partial(self._predict_many, parts, voted))

    def _predict_many(self, parts: Parts, voted: bool) -> dict[str, Any]:
        model = self._peer.model()
        predictions, count = model.predict_many(parts, voted)
        self.usage.predictions += count
        return {"predictions": predictions, "model_age": model.age}

    async def teach(self, request: web.BaseRequest) -> web.Response:
        record = validated(NewRecord, await read_object(request, NewRecord.model_fields))
        await self._peer.persistence.teach({"features": record.features, "label": record.label})
        return reply({"records": len(self._peer.persistence.examples)})

    async def forget(self, request: web.BaseRequest) -> web.Response:
        await self._peer.persistence.forget()
        return reply({"records": 0})

    async def model(self, request: web.BaseRequest) -> web.StreamResponse:
        voters = request.query.get("voters", "false")
        if voters not in ("true", "false"):
            raise InputError("voters must be true or false")
        return await stream(request, lambda: self._peer.model().table(voters == "true"))

    async def task(self, request: web.BaseRequest) -> web.Response:
        return reply(self._peer.task.to_dict())

    async def status(self, request: web.BaseRequest) -> web.Response:
        return reply(self._peer.status())

    async def metrics(self, request: web.BaseRequest) -> web.Response:
        from gossip_learning.peer.http import metrics  # most peers are never scraped

        body = metrics.exposition(self._peer.status(), self.usage)
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def readiness(self, request: web.BaseRequest) -> web.Response:
        return (
            reply({"status": "ok"})
            if self._peer.model().age
            else failure("no trained model yet", 503)
        )

    async def description(self, request: web.BaseRequest) -> web.Response:
        return reply(openapi.describe(self._peer.task))


def create_api(peer: Served, guard: Guard) -> Handler:
    routes = Routes(peer)
    route = router(
        guard,
        {
            "/v1/predict": {"POST": Route(routes.predict, has_body=True)},
            "/v1/records": {
                "POST": Route(routes.teach, has_body=True),
                "DELETE": Route(routes.forget),
            },
            "/v1/model": {"GET": Route(routes.model, parameters=["voters"])},
            "/v1/task": {"GET": Route(routes.task)},
            "/v1/status": {"GET": Route(routes.status)},
            "/metrics": {"GET": Route(routes.metrics)},
            "/healthz": {"GET": Route(health)},
            "/readyz": {"GET": Route(routes.readiness)},
            "/openapi.json": {"GET": Route(routes.description)},
        },
    )

    async def measured(request: web.BaseRequest) -> web.StreamResponse:
        started = perf_counter()
        response = await route(request)
        if request.rel_url.raw_path == "/v1/predict":
            routes.usage.note(response.status, perf_counter() - started)
        return response

    return measured
