"""The peer's routes."""

import asyncio
import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Annotated, Any, NamedTuple

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from gossip_learning.peer.http import MAX_BATCH, openapi
from gossip_learning.peer.http.bodies import batch_of, read
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.router import Route, id_in, router, switch
from gossip_learning.peer.http.server import Handler, failure, health, reply
from gossip_learning.peer.http.streaming import stream
from gossip_learning.peer.http.uploads import Uploads
from gossip_learning.peer.http.usage import Usage
from gossip_learning.peer.local_model import NOT_READY, LocalModel, Manner, Parts, checked_manner
from gossip_learning.peer.models import Models
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.validation import validated

IDS_PER_PAGE = 1000


class Served(NamedTuple):
    """The parts of a `Peer`, which starts the routes and so cannot be imported here."""

    compiled: CompiledTask
    persistence: Persistence
    models: Models
    status: Callable[[], Any]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Question(_Body):
    instances: Annotated[list[Any], Field(max_length=MAX_BATCH)]
    voted: bool = False
    personal: bool = False
    threshold: float = EVEN
    explain: bool = False


_QUESTION_KEYS = tuple(Question.model_fields)


def _question(data: bytes) -> tuple[Question, Parts | None]:
    content, parts = batch_of(data, _QUESTION_KEYS, "instances")
    return validated(Question, content), parts


def _instances(data: bytes) -> Iterator[list[Any]]:
    yield _question(data)[0].instances


def _answer(predictions: Any, model: LocalModel, notes: list[str]) -> dict[str, Any]:
    answer = {"predictions": predictions, "model_age": model.age}
    return answer | {"notes": notes} if notes else answer


class NewRecord(_Body):
    features: Any
    label: Any
    id: Any = None


class NewRecords(_Body):
    records: Annotated[list[Any], Field(max_length=MAX_BATCH)]
    more: bool = False
    upload: str | None = None


class Routes:
    def __init__(self, peer: Served, guard: Guard) -> None:
        self.usage = Usage()
        self._peer, self._guard, self._uploads = peer, guard, Uploads()

    async def predict(self, request: web.BaseRequest) -> web.StreamResponse:
        data = await read(request)
        question, parts = _question(data)
        if question.personal and (refusal := self._guard.token_refusal(request)) is not None:
            return refusal
        options = question.voted, question.personal, question.threshold, question.explain
        manner = checked_manner(self._peer.compiled, *options)
        model = self._peer.models.at_hand(manner.personal)
        if model and parts is None and len(question.instances) <= model.few(manner):
            few, notes = model.predict(question.instances, manner)
            self.usage.predictions += len(few)
            return reply(_answer(few, model, notes))
        # While it waits for its turn it keeps only its text, and its model is chosen afterwards.
        parts = parts or partial(_instances, data)
        del question, model
        return await self._stream(request, manner.personal, partial(self._many, parts, manner))

    def _many(self, parts: Parts, manner: Manner, model: LocalModel) -> dict[str, Any]:
        predictions, count, notes = model.predict_many(parts, manner)
        self.usage.predictions += count
        return _answer(predictions, model, notes)

    async def _stream(
        self, request: web.BaseRequest, personal: bool, make: Callable[[LocalModel], Any]
    ) -> web.StreamResponse:
        if personal:
            await self._peer.models.personalise()
        return await stream(request, lambda: make(self._peer.models.last(personal)))

    async def teach(self, request: web.BaseRequest) -> web.Response:
        keys = [*NewRecord.model_fields, *NewRecords.model_fields]
        persistence = self._peer.persistence
        content, parts = batch_of(await read(request), keys, "records")
        if "records" not in content:
            return reply(await persistence.teach([dict(validated(NewRecord, content))], place=""))
        if content.keys() & NewRecord.model_fields:
            raise InputError("give either one record, or many under records and nothing else")
        body = validated(NewRecords, content)
        records = chain.from_iterable(parts()) if parts else body.records
        lesson = (
            persistence.new_lesson() if body.upload is None else self._uploads.take(body.upload)
        )
        if not body.more:
            return reply(await persistence.teach(records, lesson=lesson))
        await persistence.prepare(lesson, records)
        return reply({"records": len(persistence.examples), "upload": self._uploads.put(lesson)})

    async def ids(self, request: web.BaseRequest) -> web.Response:
        """In the order of their text, so that a change between two pages makes none go missing."""
        held, after = self._peer.persistence.ids, request.query.get("after", "")
        page = heapq.nsmallest(IDS_PER_PAGE + 1, (name for name in held if name and name > after))
        following = page[-2] if len(page) > IDS_PER_PAGE else None
        return reply({"ids": page[:IDS_PER_PAGE], "next": following, "records": len(held)})

    async def forget_all(self, request: web.BaseRequest) -> web.Response:
        await self._peer.persistence.forget_all()
        return self._count()

    async def forget(self, request: web.BaseRequest) -> web.Response:
        await self._peer.persistence.forget(id_in(request))
        return self._count()

    def _count(self) -> web.Response:
        return reply({"records": len(self._peer.persistence.examples)})

    async def model(self, request: web.BaseRequest) -> web.StreamResponse:
        voters, personal = switch(request, "voters"), switch(request, "personal")
        checked_manner(self._peer.compiled, voters, personal)
        if switch(request, "early") and not personal:
            return await stream(request, lambda: self._peer.models.early().table(voters))
        return await self._stream(request, personal, lambda model: model.table(voters))

    async def export(self, request: web.BaseRequest) -> web.Response:
        try:
            threshold = float(request.query.get("threshold", EVEN))
        except ValueError:
            threshold = math.nan
        if personal := switch(request, "personal"):
            await self._peer.models.personalise()
        export = self._peer.models.last(personal).exporter(threshold)
        return web.Response(body=await asyncio.to_thread(export), content_type=openapi.BINARY)

    async def task(self, request: web.BaseRequest) -> web.Response:
        return reply(self._peer.compiled.task.to_dict())

    async def status(self, request: web.BaseRequest) -> web.Response:
        if switch(request, "personal"):
            await self._peer.models.personalise()
        return reply(self._peer.status())

    async def metrics(self, request: web.BaseRequest) -> web.Response:
        from gossip_learning.peer.http import metrics  # most peers are never scraped

        body = metrics.exposition(self._peer.status(), self.usage)
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def readiness(self, request: web.BaseRequest) -> web.Response:
        return (
            reply({"status": "ok"}) if self._peer.models.shared().age else failure(NOT_READY, 503)
        )

    async def description(self, request: web.BaseRequest) -> web.Response:
        return reply(openapi.describe(self._peer.compiled.task))


def create_api(peer: Served, guard: Guard) -> Handler:
    routes = Routes(peer, guard)
    route = router(
        guard,
        {
            "/v1/predict": {"POST": Route(routes.predict, has_body=True)},
            "/v1/records": {
                "GET": Route(routes.ids, parameters=["after"]),
                "POST": Route(routes.teach, has_body=True),
                "DELETE": Route(routes.forget_all),
            },
            "/v1/records/{id}": {"DELETE": Route(routes.forget)},
            "/v1/model": {"GET": Route(routes.model, parameters=["voters", "personal", "early"])},
            "/v1/model.onnx": {"GET": Route(routes.export, parameters=["personal", "threshold"])},
            "/v1/task": {"GET": Route(routes.task)},
            "/v1/status": {"GET": Route(routes.status, parameters=["personal"])},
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
