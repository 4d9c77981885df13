"""Samples live peers' models and keeps the curve."""

import asyncio
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from pydantic import ValidationError

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.experiment.evaluation import ESTIMATES, median_estimates, metric_of
from gossip_learning.testbed.experiment.results import Point, Result
from gossip_learning.testbed.proxy.relay import Network
from gossip_learning.testbed.watch import curve
from gossip_learning.testbed.watch.events import FaultLog, Membership
from gossip_learning.testbed.watch.follow import Follower
from gossip_learning.testbed.watch.models import Models
from gossip_learning.testbed.watch.names import Names
from gossip_learning.testbed.watch.peers import Caller, Sources, UnreachableError
from gossip_learning.testbed.watch.poll import Poll
from gossip_learning.testbed.watch.reading import Reading, Status
from gossip_learning.testbed.watch.views import links_of

# Given the peers' task, the test records and, if known, the central baseline's error.
TestLoader: TypeAlias = Callable[[CompiledTask], tuple[Sequence[Record], float | None]]

# A peer that has left DNS or the LAN is shown as down for this long.
FORGET_SECONDS = 600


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
        self.peers: dict[str, dict[str, Any]] = {}
        self.period: float | None = None
        self._sources, self._follower = sources, Follower(follow, caller.is_served)
        self._load_test = load_test
        self._models = Models(caller)
        self._poll = Poll(self._read, lambda answer: isinstance(answer, Reading))
        self._names, self._membership = Names(), Membership()
        self._faults = FaultLog(caller, proxy_url)
        self._obstacles: dict[str, str | None] = {}
        self._started = time.monotonic()
        self._listed_at: dict[str, float] = {}
        # A peer's reading, or why it is down.
        self._answers: dict[str, Reading | str] = {}
        self._up: dict[str, Reading] = {}
        self._cycle_offset = 0.0

    async def call_roll(self) -> dict[str, Reading]:
        """Asks every peer for its status, and returns those that are up."""
        now = time.monotonic()
        followed = self._follower.current(self._listed_at, self._up)
        listed = dict.fromkeys(followed) | await self._sources.current()
        self._listed_at |= dict.fromkeys(listed, now)
        self._listed_at = {
            url: at for url, at in self._listed_at.items() if now - at < FORGET_SECONDS
        }
        self._obstacles = {u: listed.get(u, self._obstacles.get(u)) for u in self._listed_at}
        self._answers = await self._poll.answers(self._listed_at)
        return {url: answer for url, answer in self._answers.items() if isinstance(answer, Reading)}

    async def sample(self) -> Point:
        seconds = round(time.monotonic() - self._started, 3)
        up, faults = await asyncio.gather(self.call_roll(), self._faults.events())
        readings = {url: up.get(url) for url in self._answers}
        (measures, errors), names = await asyncio.gather(
            self._models.measure(up), self._names.of(readings)
        )
        point: Point = dict.fromkeys(curve.COLUMNS)
        point |= {"seconds": seconds, "cycle": self._cycle(up, seconds)}
        point |= {"up": len(up), "down": len(readings) - len(up)}
        point |= measures | curve.traffic(up, self._up)
        point |= median_estimates([[getattr(r.status, n) for n in ESTIMATES] for r in up.values()])
        point["events"] = faults + self._membership.events(readings, names)
        curve.extend(self.curve, point)
        self._up = up
        self._list_peers(names, errors)
        return point

    def may_ask(self, url: str) -> bool:
        return url in self.peers and url in self._obstacles and not self._obstacles[url]

    def close(self) -> None:
        for part in (self._poll, self._follower, self._names, self._faults):
            part.close()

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
        return curve.to_csv(self.curve)

    def _list_peers(self, names: dict[str, str], errors: dict[str, float]) -> None:
        links, before, self.peers = links_of(self._up), self.peers, {}
        for url, answer in self._answers.items():
            peer = self.peers[url] = {"url": url, "name": names[url], "up": url in self._up}
            if isinstance(answer, Reading):
                # In a large swarm, a peer that was not sampled this time keeps its last error.
                error = errors.get(url, before.get(url, {}).get("error"))
                peer.update(answer.shown(), **links[url], error=error)
            else:
                peer["problem"] = answer

    async def _read(self, url: str) -> Reading | str:
        if problem := self._obstacles.get(url):
            return problem
        try:
            status = Status.model_validate(await self.caller.get(f"{url}/v1/status"))
            reading = Reading(status, self.caller.ip_of(url))
            if self.compiled is None:
                self._adopt(await self.caller.get(f"{url}/v1/task"))
        except UnreachableError as error:
            return str(error)
        except ValidationError:
            return "not a gossip-learning peer of this release"
        if self.compiled and status.fingerprint != self.compiled.fingerprint.hex():
            return "runs another task"
        return reading

    def _adopt(self, task: dict[str, Any]) -> None:
        """The first peer to answer says what the task is."""
        if self.compiled is None:
            self.compiled = CompiledTask(Task.from_dict(task))
            if self._load_test:
                self.test, self.baseline_error = self._load_test(self.compiled)
                self._models.use_test(self.compiled, self.test)

    def _cycle(self, up: dict[str, Reading], seconds: float) -> int | None:
        """Cycles go on by the clock, since a restarted peer counts its own from zero."""
        if up and self.period is None:
            self.period = statistics.median(reading.status.period for reading in up.values())
            cycle = statistics.median(reading.status.cycle for reading in up.values())
            self._cycle_offset = cycle - seconds / self.period
        return round(self._cycle_offset + seconds / self.period) if self.period else None
