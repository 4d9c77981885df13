"""The peer's routes. The first line of a handler's docstring is its summary in the description."""

import asyncio
import heapq
import secrets
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp import web
from prometheus_client import generate_latest

from gossip_learning.peer.http import shapes
from gossip_learning.peer.http.bodies import parse, read, reply, stream
from gossip_learning.peer.http.connections import take_turn
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.metrics import Metrics
from gossip_learning.peer.http.server import Route, application, health
from gossip_learning.peer.http.shapes import Held, Page, Query, Question, Record, Records, Uploading
from gossip_learning.peer.models import LocalModel, Models, checked_manner
from gossip_learning.peer.settings import MAX_CAPACITY
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.peer.state.teaching import Lesson
from gossip_learning.peer.status import Status, Taught
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.validation import validated

IDS_PER_PAGE = 1000
# Seconds between two parts of an upload, and uploads at once.
PATIENCE, MOST_UPLOADS = 120.0, 16
BINARY, PROMETHEUS = "application/octet-stream", "text/plain; version=0.0.4; charset=utf-8"
_QUESTION_KEYS = tuple(Question.model_fields)


class Served(NamedTuple):
    """The parts of a `Peer`, which starts the routes and so cannot be imported here."""

    compiled: CompiledTask
    persistence: Persistence
    models: Models
    status: Callable[[], Status]


def create_api(peer: Served, guard: Guard) -> web.Application:
    api = _Api(peer, guard)
    app = application(guard, api.routes)
    app.middlewares.insert(0, api.metrics.measured)
    return app


class _Api:
    def __init__(self, peer: Served, guard: Guard) -> None:
        self._compiled, self._persistence, self._models, self._status = peer
        self._guard, self._uploads, self.metrics = guard, _Uploads(), Metrics(peer.status)
        of_model, of_export = ["voters", "personal", "early"], ["personal", "threshold"]
        taught = Taught | Uploading
        self.routes = [
            Route("POST", "/v1/predict", self.predict, shapes.Answer, Question, errors=[503]),
            Route("GET", "/v1/records", self.ids, Page, query=["after"]),
            Route("POST", "/v1/records", self.teach, taught, Record | Records, errors=[507]),
            Route("DELETE", "/v1/records", self.forget_all, Held, errors=[507]),
            Route("DELETE", "/v1/records/{id}", self.forget, Held, errors=[404, 507]),
            Route("GET", "/v1/model", self.model, shapes.Model, errors=[503], query=of_model),
            Route("GET", "/v1/model.onnx", self.export, BINARY, errors=[501, 503], query=of_export),
            Route("GET", "/v1/task", self.task, dict),
            Route("GET", "/v1/status", self.status, Status, query=["personal"]),
            Route("GET", "/metrics", self.scrape, "text/plain"),
            Route("GET", "/healthz", health, shapes.Health),
            Route("GET", "/readyz", self.readiness, shapes.Health, errors=[503]),
            Route("GET", "/openapi.json", self.description, dict),
        ]

    async def predict(self, request: web.Request) -> web.StreamResponse:
        """Predict locally"""
        data = await read(request)
        question = validated(Question, parse(data, _QUESTION_KEYS))
        if question.personal:
            self._guard.require_token(request)
        options = question.voted, question.personal, question.threshold, question.explain
        manner, count = checked_manner(self._compiled, *options), len(question.instances)
        model = self._models.at_hand(manner.personal)
        predictions: object
        if is_small := model and count <= model.few(manner):
            predictions, notes = model.predict(question.instances, manner)
        else:
            del question, model  # while it waits it keeps only its text, which is far smaller
            model = await self._model_in_turn(request, manner.personal)
            predictions, notes = model.predict_many(
                parse(data, _QUESTION_KEYS)["instances"], manner
            )
        self.metrics.predictions.inc(count)
        answer: dict[str, object] = {"predictions": predictions, "model_age": model.age}
        answer |= {"notes": notes} if notes else {}
        return reply(answer) if is_small else await stream(request, answer)

    async def _model_in_turn(self, request: web.Request, personal: bool) -> LocalModel:
        """For an answer that may be large."""
        if personal:
            await self._models.personalise()
        await take_turn(request, "answer")
        return self._models.last(personal)

    async def teach(self, request: web.Request) -> web.Response:
        """Add a record, or many: all or none"""
        persistence = self._persistence
        content = parse(await read(request), [*Record.model_fields, *Records.model_fields])
        if "records" not in content:
            return reply(await persistence.teach([dict(validated(Record, content))], place=""))
        if content.keys() & Record.model_fields:
            raise InputError("give either one record, or many under records and nothing else")
        body = validated(Records, content)
        lesson = (
            persistence.new_lesson() if body.upload is None else self._uploads.take(body.upload)
        )
        if not body.more:
            return reply(await persistence.teach(body.records, lesson=lesson))
        await persistence.prepare(lesson, body.records)
        return reply(Uploading(records=len(persistence.examples), upload=self._uploads.put(lesson)))

    async def ids(self, request: web.Request) -> web.Response:
        """A page of the ids that are held"""
        held, after = self._persistence.ids, _query(request).after
        # In the order of their text, so that a change between two pages makes none go missing.
        page = heapq.nsmallest(IDS_PER_PAGE + 1, (name for name in held if name and name > after))
        following = page[-2] if len(page) > IDS_PER_PAGE else None
        return reply(Page(ids=page[:IDS_PER_PAGE], next=following, records=len(held)))

    async def forget_all(self, request: web.Request) -> web.Response:
        """Forget all records"""
        await self._persistence.forget_all()
        return reply(Held(records=len(self._persistence.examples)))

    async def forget(self, request: web.Request) -> web.Response:
        """Forget one record"""
        # aiohttp's `match_info` gives the same for %FF as for %25FF.
        await self._persistence.forget(unquote(request.rel_url.raw_name, errors="surrogateescape"))
        return reply(Held(records=len(self._persistence.examples)))

    async def model(self, request: web.Request) -> web.StreamResponse:
        """The model"""
        query = _query(request)
        checked_manner(self._compiled, query.voters, query.personal)
        model = await self._model_in_turn(request, query.personal)
        if query.early and not query.personal:
            model = self._models.early()
        return await stream(request, model.table(query.voters))

    async def export(self, request: web.Request) -> web.Response:
        """The model as an ONNX file"""
        if (query := _query(request)).personal:
            await self._models.personalise()
        export = self._models.last(query.personal).exporter(query.threshold)
        return web.Response(body=await asyncio.to_thread(export), content_type=BINARY)

    async def task(self, request: web.Request) -> web.Response:
        """The task"""
        return reply(self._compiled.task.to_dict())

    async def status(self, request: web.Request) -> web.Response:
        """Counters and the view"""
        if _query(request).personal:
            await self._models.personalise()
        return reply(self._status())

    async def scrape(self, request: web.Request) -> web.Response:
        """Metrics for Prometheus"""
        body = generate_latest(self.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": PROMETHEUS})

    async def readiness(self, request: web.Request) -> web.Response:
        """Has a trained model"""
        self._models.shared().require_training()
        return await health(request)

    async def description(self, request: web.Request) -> web.Response:
        """This description"""
        return reply(shapes.describe(self.routes, self._compiled.task))


def _query(request: web.Request) -> Query:
    return validated(Query, dict(request.query))


class _Uploads:
    """Records that arrive in several requests. They wait in memory, and the last keeps all."""

    def __init__(self) -> None:
        self._waiting: dict[str, Lesson] = {}

    def put(self, lesson: Lesson) -> str:
        """Returns the name that its next part must bring. For room, the oldest are given up."""
        name, waiting = secrets.token_hex(16), self._waiting
        waiting[name] = lesson
        asyncio.get_running_loop().call_later(PATIENCE, waiting.pop, name, None)
        while (
            len(waiting) > MOST_UPLOADS
            or sum(len(each.kept) for each in waiting.values()) > MAX_CAPACITY
        ):
            self.take(next(iter(waiting)))
        return name

    def take(self, name: str) -> Lesson:
        """A name serves once, so no part is added twice."""
        if name not in self._waiting:
            raise InputError("that upload has ended or was given up; send it again from the start")
        return self._waiting.pop(name)
