"""The peer's routes. The first line of a handler's docstring is its summary in the description."""

import asyncio
import heapq
import secrets
from collections.abc import Callable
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
from gossip_learning.peer.models import LocalModel, Manner, Models
from gossip_learning.peer.settings import MAX_CAPACITY
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.peer.state.teaching import Lesson
from gossip_learning.peer.status import Status, Taught
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.spellings import as_id
from gossip_learning.protocol.validation import validated

IDS_PER_PAGE = 1000
# Seconds between two parts of an upload, and uploads at once.
PATIENCE, MOST_UPLOADS = 120.0, 16
BINARY, PROMETHEUS = "application/octet-stream", "text/plain; version=0.0.4; charset=utf-8"
_QUESTION = tuple(Question.model_fields)


class Api:
    """It takes the parts of a `Peer`, which starts it and so cannot be imported here."""

    def __init__(
        self, persistence: Persistence, models: Models, status: Callable[[], Status], guard: Guard
    ) -> None:
        self._persistence, self._models, self._status = persistence, models, status
        self._compiled, self._guard, self._metrics = models.compiled, guard, Metrics(status)
        # Records that arrive in several requests wait here, by the name of their upload.
        self._uploads: dict[str, Lesson] = {}
        of_model, of_export = ["voters", "personal", "early"], ["personal", "threshold"]
        taught = Taught | Uploading
        self._routes = [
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
        self.app = application(guard, self._routes)
        self.app.middlewares.insert(0, self._metrics.measured)

    async def predict(self, request: web.Request) -> web.StreamResponse:
        """Predict locally"""
        data = await read(request)
        question = validated(Question, parse(data, _QUESTION))
        if question.personal:
            self._guard.require_token(request)
        manner = Manner(question.voted, question.personal, question.threshold, question.explain)
        manner.check(self._compiled)
        model, count = self._models.last(manner.personal), len(question.instances)
        is_due = manner.personal and self._models.is_behind()
        predictions: object
        if is_small := count <= model.few(manner) and not is_due:
            predictions, notes = model.predict(question.instances, manner)
        else:
            del question, model  # while it waits it keeps only its text, which is far smaller
            model = await self._model_in_turn(request, manner.personal)
            predictions, notes = model.predict_many(parse(data, _QUESTION)["instances"], manner)
        self._metrics.predictions += count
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
        # A name serves once, so no part is added twice.
        lesson = (
            persistence.new_lesson()
            if body.upload is None
            else self._uploads.pop(body.upload, None)
        )
        if lesson is None:
            raise InputError("that upload has ended or was given up; send it again from the start")
        if not body.more:
            return reply(await persistence.teach(body.records, lesson=lesson))
        await persistence.prepare(lesson, body.records)
        return reply(Uploading(records=len(persistence.examples), upload=self._set_aside(lesson)))

    def _set_aside(self, lesson: Lesson) -> str:
        """Returns the name that its next part must bring. For room, the oldest are given up."""
        name, uploads = secrets.token_hex(16), self._uploads
        uploads[name] = lesson
        asyncio.get_running_loop().call_later(PATIENCE, uploads.pop, name, None)
        while (
            len(uploads) > MOST_UPLOADS
            or sum(len(each.kept) for each in uploads.values()) > MAX_CAPACITY
        ):
            del uploads[next(iter(uploads))]
        return name

    async def ids(self, request: web.Request) -> web.Response:
        """A page of the ids that are held"""
        held, after = self._persistence.ids, _query(request).after
        # In the order of their text, so that a change between two pages makes none go missing.
        page = heapq.nsmallest(IDS_PER_PAGE + 1, (name for name in held if name and name > after))
        following = page[-2] if len(page) > IDS_PER_PAGE else None
        return reply(Page(ids=page[:IDS_PER_PAGE], next=following, records=len(held)))

    async def forget_all(self, request: web.Request) -> web.Response:
        """Forget all records"""
        await self._persistence.forget(None)
        return reply(Held(records=len(self._persistence.examples)))

    async def forget(self, request: web.Request) -> web.Response:
        """Forget one record"""
        # aiohttp's `match_info` gives the same for %FF as for %25FF.
        name = unquote(request.rel_url.raw_name, errors="surrogateescape")
        await self._persistence.forget(as_id(name))
        return reply(Held(records=len(self._persistence.examples)))

    async def model(self, request: web.Request) -> web.StreamResponse:
        """The model"""
        query = _query(request)
        Manner(query.voters, query.personal).check(self._compiled)
        model = await self._model_in_turn(request, query.personal)
        if query.early and not query.personal:
            model = self._models.early()
        return await stream(request, model.table(query.voters))

    async def export(self, request: web.Request) -> web.Response:
        """The model as an ONNX file"""
        query = _query(request)
        export = (await self._model_in_turn(request, query.personal)).exporter(query.threshold)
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
        body = generate_latest(self._metrics.registry)
        return web.Response(body=body, headers={"Content-Type": PROMETHEUS})

    async def readiness(self, request: web.Request) -> web.Response:
        """Has a trained model"""
        self._models.shared().require_training()
        return await health(request)

    async def description(self, request: web.Request) -> web.Response:
        """This description"""
        return reply(shapes.describe(self._routes, self._compiled.task))


def _query(request: web.Request) -> Query:
    return validated(Query, dict(request.query))
