"""Samples live peers' models and keeps the curve."""

import asyncio
import math
import random
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from operator import itemgetter
from typing import Any, TypeAlias, cast

import numpy as np
from pydantic import TypeAdapter, ValidationError

from gossip_learning.peer.status import Status
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.console import to_csv
from gossip_learning.testbed.experiment import evaluation
from gossip_learning.testbed.experiment.documents import Point, Result, WatchResult
from gossip_learning.testbed.experiment.evaluation import MAX_ROWS_EACH, Evaluator
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS
from gossip_learning.testbed.proxy.relay import Network
from gossip_learning.testbed.watch.events import FaultLog, Membership, Names
from gossip_learning.testbed.watch.peers import Caller, Poll, Sources, UnreachableError
from gossip_learning.testbed.watch.views import Follower, Reading, links_of

# Given the peers' task, the test records and, if known, the central baseline's error.
TestLoader: TypeAlias = Callable[[CompiledTask], tuple[Sequence[Record], float | None]]

# A peer that has left DNS or the LAN is shown as down for this long.
FORGET_SECONDS = 600
# Past this many points the older half of the curve is thinned, except for its very beginning.
MAX_POINTS = 4000
FIRST_POINTS = 100
# A user's model with more parameters is fetched without its voters. A sample has at most so many.
MAX_VOTING, MAX_FETCHED = 1 << 16, 1 << 22
ESTIMATES = ("estimated_peers", "estimated_records", "estimated_error")
# The keys of every point, in the CSV file's order.
COLUMNS = (
    *("seconds", "cycle", "error", "voted_error", "similarity"),
    *("datagrams_per_peer", "bytes_per_peer", "up", "down", "sampled", "log_loss", "auc"),
    *(*ESTIMATES, "precision", "recall", "error_low", "error_high"),
    *("sent_per_second", "received_per_second", "bytes_per_second", "events", "sharing"),
)
# What the result has of a peer's status.
SHOWN = {"fingerprint", "version", "period", "cycle", "model_age", "records", "sharing", *ESTIMATES}
SHOWN |= {"sent", "sent_bytes", "received", "rejected", "refused_senders", "reachable", "problem"}

_STATUS = TypeAdapter(Status)
# A young swarm changes fast. It is sampled each period, and then each time it is a tenth older.
SHARE_OF_AGE = 0.1
SHORTEST_INTERVAL = 0.25
ROLL_CALL_INTERVAL = 0.1


class Watcher:
    def __init__(
        self,
        sources: Sources,
        caller: Caller,
        load_test: TestLoader | None,
        proxy_url: str | None = None,
        follow: Sequence[Network] = (),
    ) -> None:
        self.caller, self.proxy_url = caller, proxy_url
        self.compiled: CompiledTask | None = None
        self.has_test = load_test is not None
        self.test: Sequence[Record] = ()
        self.baseline_error: float | None = None
        self.curve: list[Point] = []
        self.peers: dict[str, dict[str, object]] = {}
        self.period: float | None = None
        self._sources, self._follower = sources, Follower(follow, caller.is_served)
        self._load_test = load_test
        # One for the swarm's measures, and one for a single peer's error.
        self._evaluators: list[Evaluator] = []
        self._poll = Poll(self._read, lambda answer: isinstance(answer, Reading))
        self._names, self._membership = Names(), Membership()
        self._faults = FaultLog(caller, proxy_url)
        self._started, self._cycle_offset = time.monotonic(), 0.0
        # When each peer was last listed, and what keeps it from being asked.
        self._listed: dict[str, tuple[float, str | None]] = {}
        # A peer's reading, or why it is down.
        self._answers: dict[str, Reading | str] = {}
        self._up: dict[str, Reading] = {}

    async def call_roll(self) -> dict[str, Reading]:
        """Asks every peer for its status, and returns those that are up."""
        now, followed = time.monotonic(), self._follower.current(self._listed, self._up)
        listed = dict.fromkeys(followed) | await self._sources.current()
        known = self._listed | {url: (now, obstacle) for url, obstacle in listed.items()}
        self._listed = {url: known[url] for url in known if now - known[url][0] < FORGET_SECONDS}
        self._answers = await self._poll.answers(self._listed)
        return {url: answer for url, answer in self._answers.items() if isinstance(answer, Reading)}

    async def sample(self) -> Point:
        seconds = round(time.monotonic() - self._started, 3)
        up, faults = await asyncio.gather(self.call_roll(), self._faults.events())
        readings = {url: up.get(url) for url in self._answers}
        models, names = await asyncio.gather(self._some_models(up), self._names.of(readings))
        measures, errors = await asyncio.to_thread(self._judge, models)
        point = cast(Point, dict.fromkeys(COLUMNS)) | measures | traffic(up, self._up)
        point |= evaluation.median_estimates([itemgetter(*ESTIMATES)(up[u].status) for u in up])
        point |= {"seconds": seconds, "cycle": self._cycle(up, seconds), "sampled": len(models)}
        point |= {"up": len(up), "down": len(readings) - len(up)}
        if up:
            point["sharing"] = statistics.mode(each.status["sharing"] for each in up.values())
        point["events"] = faults + self._membership.events(readings, names)
        extend(self.curve, point)
        self._up = up
        self._list_peers(names, errors)
        return point

    def may_ask(self, url: str) -> bool:
        return url in self.peers and url in self._listed and not self._listed[url][1]

    def close(self) -> None:
        for part in (self._poll, self._follower, self._faults.poll):
            part.close()

    def result(self) -> WatchResult:
        return {
            "swarm": self.compiled.task.name if self.compiled else None,
            "metric": evaluation.metric_of(self.compiled) if self.compiled else None,
            "period": self.period,
            "baseline_error": self.baseline_error,
            "peers": list(self.peers.values()),
            "curve": self.curve,
        }

    def as_run(self) -> Result:
        """For a report, which counts the peers."""
        return cast(Result, {**self.result(), "peers": len(self.peers)})

    def to_csv(self) -> str:
        return to_csv(COLUMNS, self.curve)

    def _list_peers(self, names: dict[str, str], errors: dict[str, float]) -> None:
        links, before, self.peers = links_of(self._up), self.peers, {}
        for url, answer in self._answers.items():
            peer = self.peers[url] = {"url": url, "name": names[url], "up": url in self._up}
            if isinstance(answer, Reading):
                peer |= {key: value for key, value in answer.status.items() if key in SHOWN}
                # In a large swarm, a peer that was not sampled this time keeps its last error.
                error = errors.get(url, before.get(url, {}).get("error"))
                peer.update(links[url], view=len(answer.status["view"]), error=error)
            else:
                peer["problem"] = answer

    async def _read(self, url: str) -> Reading | str:
        if obstacle := self._listed[url][1]:
            return obstacle
        try:
            status = _STATUS.validate_python(await self.caller.get(f"{url}/v1/status"))
            if not 0 < status["period"] < math.inf:
                return "has an impossible period"
            reading = Reading(status, self.caller.ip_of(url), time.monotonic())
            compiled = self.compiled or self._adopt(await self.caller.get(f"{url}/v1/task"))
        except UnreachableError as error:
            return str(error)
        except ValidationError:
            return "not a gossip-learning peer of this release"
        is_ours = status["fingerprint"] == compiled.fingerprint.hex()
        if is_ours and status["code"] != compiled.code:
            return "its model differs in code or size from that of this --plugin"
        return reading if is_ours else "runs another task"

    def _adopt(self, task: dict[str, Any]) -> CompiledTask:
        """The first peer to answer says what the task is."""
        if self.compiled is None:
            self.compiled = CompiledTask(Task.from_dict(task))
            if self._load_test:
                self.test, self.baseline_error = self._load_test(self.compiled)
                # Of a long test set, single peers all answer the same part, so that they compare.
                tests = self.test, self.test[:: math.ceil(len(self.test) / MAX_ROWS_EACH)]
                self._evaluators = [Evaluator(self.compiled, test) for test in tests]
        return self.compiled

    @property
    def _users_parameters(self) -> int:
        compiled = self.compiled
        return compiled.layout.weights if compiled and compiled.has_users_model else 0

    async def _some_models(self, up: Mapping[str, Reading]) -> dict[str, dict[str, Any]]:
        ready = [url for url, reading in up.items() if reading.may_have_model]
        weights, models = self._users_parameters, {}
        query = f"voters={str(self.has_test and weights <= MAX_VOTING).lower()}&early=true"
        count = min(len(ready), SAMPLED_PEERS, max(MAX_FETCHED // max(weights, 1), 2))

        async def fetch(url: str) -> None:
            with suppress(UnreachableError):
                models[url] = await self.caller.get(f"{url}/v1/model?{query}")

        await asyncio.gather(*map(fetch, random.sample(ready, count)))
        return models

    def _judge(self, models: dict[str, dict[str, Any]]) -> tuple[Point, dict[str, float]]:
        """The measures for the curve, and the error of each of these peers."""
        if not (models and self.compiled):
            return {}, {}
        read = self.compiled.layout.from_table
        voters = {u: [*map(read, m.get("voters", [m]))] for u, m in models.items()}
        if not self._evaluators:
            return {"similarity": evaluation.similarity([each[0] for each in voters.values()])}, {}
        of_all, of_one = self._evaluators
        errors = {url: of_one.error_of(each[0]) for url, each in voters.items()}
        band: Point = {"error_low": min(errors.values()), "error_high": max(errors.values())}
        if self._users_parameters > MAX_VOTING:
            band["voted_error"] = None
        return of_all.judge([*voters.values()]) | band, errors

    def _cycle(self, up: dict[str, Reading], seconds: float) -> int | None:
        """Cycles go on by the clock, since a restarted peer counts its own from zero."""
        if up and self.period is None:
            self.period = statistics.median(reading.status["period"] for reading in up.values())
            cycle = statistics.median(reading.status["cycle"] for reading in up.values())
            self._cycle_offset = cycle - seconds / self.period
        return round(self._cycle_offset + seconds / self.period) if self.period else None


def traffic(up: Mapping[str, Reading], before: Mapping[str, Reading]) -> Point:
    """Means over the peers. One that has restarted counts from zero, so it gives no rate."""
    point: Point = {}
    if up:
        _, sent, _, size = np.mean([now.counts for now in up.values()], axis=0).tolist()
        point |= {"datagrams_per_peer": sent, "bytes_per_peer": size}
    if rates := [
        np.subtract(now.counts, then.counts) / (now.at - then.at)
        for url, now in up.items()
        if (then := before.get(url)) and now.at > then.at and not now.has_restarted_since(then)
    ]:
        _, sent, received, size = np.mean(rates, axis=0).tolist()
        point["sent_per_second"], point["received_per_second"] = sent, received
        point["bytes_per_second"] = size
    return point


def extend(curve: list[Point], point: Point) -> None:
    """Thinning spares the points with events, unless there are hardly any others."""
    if len(curve) >= MAX_POINTS:
        older = range(FIRST_POINTS, MAX_POINTS // 2)
        plain = [place for place in older if not curve[place]["events"]]
        for place in reversed((plain if len(plain) >= FIRST_POINTS else older)[::2]):
            del curve[place]
    curve.append(point)


async def keep_sampling(
    watcher: Watcher,
    interval: float,
    duration: float | None = None,
    on_point: Callable[[Point], None] | None = None,
) -> None:
    started = time.monotonic()
    with closing(watcher):
        while True:
            began = time.monotonic()
            point = await watcher.sample()
            if on_point:
                on_point(point)
            if duration is not None and time.monotonic() - started >= duration:
                return
            # However slow sampling is, it leaves the machine at least as much time to the peers.
            spent = time.monotonic() - began
            if watcher.period is None:
                await _wait_for_a_peer(watcher, max(interval - spent, min(spent, interval)))
            else:
                early = watcher.period * max((point["cycle"] or 0) * SHARE_OF_AGE, 1)
                pace = min(interval, max(early, SHORTEST_INTERVAL))
                await asyncio.sleep(max(pace - spent, min(spent, interval)))


async def _wait_for_a_peer(watcher: Watcher, seconds: float) -> None:
    """Asks often and adds no points, so that the curve has a new swarm's first cycle."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not await watcher.call_roll():  # noqa: ASYNC110 - it is a poll
                await asyncio.sleep(ROLL_CALL_INTERVAL)
