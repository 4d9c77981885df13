"""Samples live peers' models and keeps the curve."""

import asyncio
import csv
import io
import random
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, TypeAlias

from pydantic import BaseModel, ValidationError

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.experiment.evaluation import (
    ESTIMATES,
    Evaluator,
    median_estimates,
    metric_of,
    similarity,
)
from gossip_learning.testbed.experiment.results import Point, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS
from gossip_learning.testbed.watch.peers import Caller, Sources, UnreachableError
from gossip_learning.testbed.watch.poll import Poll

# Given the peers' task, the test records and, if known, the central baseline's error.
TestLoader: TypeAlias = Callable[[CompiledTask], tuple[Sequence[Record], float | None]]

# Past this many points, the older half of the curve is thinned.
MAX_POINTS = 4000
# A peer that has left DNS or the LAN is shown as down for this long.
FORGET_SECONDS = 600
COLUMNS = (
    "seconds",
    "cycle",
    "error",
    "voted_error",
    "similarity",
    "datagrams_per_peer",
    "bytes_per_peer",
    "up",
    "down",
    "sampled",
    "log_loss",
    "auc",
    *ESTIMATES,
    "precision",
    "recall",
)


class Status(BaseModel):
    fingerprint: str
    period: float
    cycle: int
    model_age: int
    records: int
    view: list[str]
    sent: int
    sent_bytes: int
    received: int
    rejected: dict[str, int]
    # Peers of the first release lack the rest.
    refused_senders: dict[str, int] = {}
    reachable: bool | None = None
    problem: str | None = None
    estimated_peers: int | None = None
    estimated_records: int | None = None
    estimated_error: float | None = None


class Watcher:
    def __init__(self, sources: Sources, caller: Caller, load_test: TestLoader | None) -> None:
        self.caller = caller
        self.compiled: CompiledTask | None = None
        self.has_test = load_test is not None
        self.test: Sequence[Record] = ()
        self.baseline_error: float | None = None
        self.curve: list[Point] = []
        self.peers: dict[str, dict[str, Any]] = {}
        self.period: float | None = None
        self._sources = sources
        self._load_test = load_test
        self._evaluator: Evaluator | None = None
        self._poll = Poll(self._health, itemgetter("up"))
        self._obstacles: dict[str, str | None] = {}
        self._started = time.monotonic()
        self._listed_at: dict[str, float] = {}
        self._cycle_offset = 0.0

    async def sample(self) -> Point:
        now = time.monotonic()
        listed = await self._sources.current()
        self._listed_at |= dict.fromkeys(listed, now)
        self._listed_at = {
            url: at for url, at in self._listed_at.items() if now - at < FORGET_SECONDS
        }
        urls = list(self._listed_at)
        self._obstacles = {url: listed.get(url, self._obstacles.get(url)) for url in urls}
        self.peers = await self._poll.answers(urls)
        up = [peer for peer in self.peers.values() if peer["up"]]
        ready = [peer["url"] for peer in up if peer["model_age"]]
        chosen = random.sample(ready, min(len(ready), SAMPLED_PEERS))
        models = [model for model in await asyncio.gather(*map(self._model, chosen)) if model]
        point: Point = dict.fromkeys(COLUMNS)
        point |= {
            "seconds": round(now - self._started, 3),
            "up": len(up),
            "down": len(urls) - len(up),
        }
        point |= self._traffic(up, point["seconds"]) | await asyncio.to_thread(self._judge, models)
        if len(self.curve) >= MAX_POINTS:
            del self.curve[100 : MAX_POINTS // 2 : 2]
        self.curve.append(point)
        return point

    def may_ask(self, url: str) -> bool:
        return url in self.peers and not self._obstacles.get(url)

    def close(self) -> None:
        self._poll.close()

    def result(self) -> Result:
        return {
            "swarm": self.compiled.task.name if self.compiled else None,
            "metric": metric_of(self.compiled) if self.compiled else None,
            "period": self.period,
            "baseline_error": self.baseline_error,
            "peers": list(self.peers.values()),
            "curve": self.curve,
        }

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.curve)
        return text.getvalue()

    async def _health(self, url: str) -> dict[str, Any]:
        if problem := self._obstacles.get(url):
            return {"url": url, "up": False, "problem": problem}
        try:
            status = Status.model_validate(await self.caller.get(f"{url}/v1/status"))
            if self.compiled is None:
                self._adopt(await self.caller.get(f"{url}/v1/task"))
        except UnreachableError as error:
            return {"url": url, "up": False, "problem": str(error)}
        except ValidationError:
            return {"url": url, "up": False, "problem": "not a gossip-learning peer"}
        if self.compiled and status.fingerprint != self.compiled.fingerprint.hex():
            return {"url": url, "up": False, "problem": "runs another task"}
        return {"url": url, "up": True, **status.model_dump(), "view": len(status.view)}

    def _adopt(self, task: dict[str, Any]) -> None:
        """The first peer to answer says what the task is."""
        if self.compiled is None:
            self.compiled = CompiledTask(Task.from_dict(task))
            if self._load_test:
                self.test, self.baseline_error = self._load_test(self.compiled)
                self._evaluator = Evaluator(self.compiled, self.test)

    async def _model(self, url: str) -> dict[str, Any] | None:
        with suppress(UnreachableError):
            return await self.caller.get(f"{url}/v1/model?voters={str(bool(self.test)).lower()}")
        return None

    def _traffic(self, up: list[dict[str, Any]], seconds: float) -> Point:
        """Cycles go on by the clock, since a restarted peer counts its own from zero."""
        if up and self.period is None:
            self.period = statistics.median(peer["period"] for peer in up)
            self._cycle_offset = (
                statistics.median(peer["cycle"] for peer in up) - seconds / self.period
            )
        point: Point = {}
        if self.period:
            point["cycle"] = round(self._cycle_offset + seconds / self.period)
        if up:
            point["datagrams_per_peer"] = statistics.fmean(peer["sent"] for peer in up)
            point["bytes_per_peer"] = statistics.fmean(peer["sent_bytes"] for peer in up)
        return point | median_estimates([[peer[name] for name in ESTIMATES] for peer in up])

    def _judge(self, answers: list[dict[str, Any]]) -> Point:
        if not answers:
            return {"sampled": 0}
        if self._evaluator is None:
            alike = similarity([*map(Formula.from_dict, answers)])
            return {"sampled": len(answers), "similarity": alike}
        voters = [[Formula.from_dict(voter) for voter in answer["voters"]] for answer in answers]
        return {"sampled": len(voters)} | self._evaluator.judge(voters)
