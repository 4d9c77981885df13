"""Each machine's part of a swarm: which peers it hosts, in which workers, and what they report."""

import asyncio
import math
import pickle
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

from gossip_learning.peer.network.udp import now
from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.testbed.experiment.limits import MAX_WORKERS
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.swarm.machine import Helper, Machine
from gossip_learning.testbed.swarm.worker import Worker

T = TypeVar("T")

SPARE_FILES = 64
# An address has about 28,000 ephemeral ports. On loopback, each worker can have its own address.
MAX_PEERS_PER_ADDRESS = 20_000
# Below this many datagrams a cycle, a further process costs more to start than it saves.
DATAGRAMS_PER_WORKER = 300


class Host:
    """If one of its workers ends, the whole host counts as lost."""

    def __init__(self, machine: Machine, numbers: range = range(0), workers: int = 0) -> None:
        self.machine, self.numbers = machine, numbers
        # Each with the numbers of its peers.
        self.workers = {Helper(machine): part for part in _split(numbers, workers)}
        self.is_lost = False
        # Its traffic so far, without the models. That still counts once the host is lost.
        self.traffic = Sample(0, totals=Counter(peers=len(numbers)))
        self.heard_at = self.finished_at = 0.0

    async def ask(self, method: Callable[..., Awaitable[T]], *arguments: object) -> list[T]:
        return await asyncio.gather(*(worker.ask(method, *arguments) for worker in self.workers))

    async def next_sample(self) -> Sample | None:
        """None when its peers have had their last cycle."""
        news = await asyncio.gather(*map(self._news_of, self.workers))
        if moments := [each for each in news if isinstance(each, float)]:
            self.finished_at = max(moments)
            return None
        samples: list[Sample] = [pickle.loads(each) for each in news if isinstance(each, bytes)]
        sample, *others = samples
        for other in others:
            sample.add(other)
        self.traffic = replace(sample, caches=[], estimates=[], own={}, in_degrees=None)
        return sample

    def lose(self, started: float, period: float, cycles: float) -> str:
        """Returns the event. Its cycle is judged by the clock, since the host cannot be asked."""
        cycle = max(round(min((self.heard_at - started) / period, cycles)), self.traffic.cycle)
        self.close()
        self.is_lost, self.traffic.totals["online"] = True, 0
        peers = counted(len(self.numbers), "peer")
        return f"lost {self.machine.name} and its {peers} at about cycle {cycle}"

    def close(self) -> None:
        for worker in self.workers:
            worker.close()

    def to_json(self) -> dict[str, object]:
        return {
            "address": self.machine.ip,
            "name": self.machine.name,
            "peers": len(self.numbers),
            "sent": self.traffic.totals["sent"],
            "received": self.traffic.totals["received"],
            "cpu_seconds": round(self.traffic.cpu_seconds, 3),
            "lost": self.is_lost,
        }

    async def _news_of(self, worker: Helper) -> bytes | float:
        news = None
        while news is None:
            news, self.heard_at = await worker.ask(Worker.news), now()
        return news


def place(
    machines: Sequence[Machine], peers: int, datagrams_each: int, workers: int | None
) -> list[Host]:
    """Equal parts, in order. With fewer peers than machines, the last machines get none."""
    parts = _split(range(peers), min(len(machines), peers))
    return [
        Host(machine, part, _count(machine, len(part), datagrams_each, workers))
        for machine, part in zip(machines, parts, strict=False)
    ]


def _split(numbers: range, count: int) -> list[range]:
    edges = (len(numbers) * n // max(count, 1) for n in range(count + 1))
    return [numbers[start:end] for start, end in pairwise(edges)]


def _count(machine: Machine, peers: int, datagrams_each: int, asked: int | None) -> int:
    if machine.ip and peers > MAX_PEERS_PER_ADDRESS:
        raise InputError(
            f"{machine.name} would host {peers} peers, and has ports for {MAX_PEERS_PER_ADDRESS}; "
            "add hosts, or lower --peers"
        )
    limit = machine.capacity.open_files
    room = min(limit - SPARE_FILES, MAX_PEERS_PER_ADDRESS)
    needed = math.ceil(peers / max(room, 1))
    if needed > (asked or MAX_WORKERS):
        raise InputError(
            f"{peers} peers need {needed} processes on {machine.name}, as each may open {limit} "
            "files; raise --workers or `ulimit -Hn`, or lower --peers"
        )
    useful = min(machine.capacity.cores, math.ceil(peers * datagrams_each / DATAGRAMS_PER_WORKER))
    return min(asked or max(needed, useful), peers)
