"""Each machine's part of a swarm: its peers, its workers, and the period that it can hold."""

import asyncio
import math
import pickle
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from itertools import cycle, islice, pairwise
from typing import TypeVar, cast

import numpy as np

from gossip_learning.peer.network.udp import now
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.limits import MAX_WORKERS
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from gossip_learning.testbed.swarm.machine import Machine
from gossip_learning.testbed.swarm.worker import Hosting, Worker, ask

T = TypeVar("T")

SPARE_FILES = 64
# An address has about 28,000 ephemeral ports. On loopback, each worker can have its own address.
MAX_PEERS_PER_ADDRESS = 20_000
# Below this many datagrams a cycle, a further process costs more to start than it saves.
DATAGRAMS_PER_WORKER = 300
# Too few peers would learn in smaller batches, and so more slowly, than a worker's.
TRIAL_PEERS = 256
TRIAL_CYCLES = 4
# The trial's few peers stay in the processor's caches, and a swarm's do not.
COLD_FACTOR = 1.4
# CPU seconds for each datagram that the trial leaves out: sockets and encryption, and the faults.
SOCKET_SECONDS = 60e-6
FAULT_SECONDS = 50e-6
# In the first cycle a lone seed answers every peer, which adds this share of the swarm's work.
SEED_SHARE = 0.8
# The rest is for evaluation, bursts and other programs.
LOAD = 0.7
MIN_PERIOD = 0.05


class Host:
    """If one of its workers ends, the whole host counts as lost."""

    def __init__(self, machine: Machine, numbers: range = range(0), workers: int = 0) -> None:
        self.machine, self.numbers = machine, numbers
        # By the key of each one's process, the numbers of its peers.
        self.workers = {uuid.uuid4().hex: part for part in _split(numbers, workers)}
        self.is_lost = False
        # Its traffic so far, without the models. That still counts once the host is lost.
        self.traffic = Sample(0, totals=Counter(peers=len(numbers)))
        self.heard_at = self.finished_at = 0.0

    async def ask(self, method: Callable[..., Awaitable[T]], *arguments: object) -> list[T]:
        calls = (self.machine.call_in(key, ask, method, *arguments) for key in self.workers)
        return cast(list[T], await asyncio.gather(*calls))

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
        for key in self.workers:
            self.machine.stop(key)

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

    async def _news_of(self, key: str) -> bytes | float:
        news: bytes | float | None = None
        while news is None:
            news, self.heard_at = await self.machine.call_in(key, ask, Worker.news), now()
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


async def choose_period(
    dataset: Dataset, experiment: Experiment, hosts: Sequence[Host], hosting: Hosting
) -> float:
    """One that the slowest machine can hold. Each times a few simulated peers of its own share."""
    if experiment.period:
        return experiment.period
    plugins, has_faults = hosting.plugins, experiment.has_faults or bool(hosting.via)
    trials = (h.machine.call(_cost_of_a_peer, _sample(dataset, h.numbers), plugins) for h in hosts)
    costs = await asyncio.gather(*trials)
    peers, busiest = len(dataset.shares), 0.0
    has_seed = experiment.acquainted(peers) < peers
    loads: defaultdict[str, float] = defaultdict(float)
    for host, (seconds, datagrams) in zip(hosts, costs, strict=True):
        numbers, capacity = host.numbers, host.machine.capacity
        # Receiving is over half the work, and a dropped datagram is spared it.
        each = (seconds * COLD_FACTOR + datagrams * SOCKET_SECONDS) * (1 - experiment.drop / 2)
        as_seed = SEED_SHARE * peers * (has_seed and 0 in numbers)
        busiest = max(busiest, each * (len(numbers) / len(host.workers) + as_seed))
        work = len(numbers) * (each + datagrams * FAULT_SECONDS * has_faults)
        loads[capacity.hardware] += work / capacity.hardware_cores
    return max(float(f"{max(busiest, *loads.values()) / LOAD:.2g}"), MIN_PERIOD)


def _sample(dataset: Dataset, numbers: range) -> Dataset:
    """At least two peers, since one alone would send nothing."""
    shares = dataset.shares[numbers.start : min(numbers.stop, numbers.start + TRIAL_PEERS)]
    return Dataset(dataset.task, list(islice(cycle(shares), max(len(shares), 2))), test=[])


def _cost_of_a_peer(sample: Dataset, plugins: Sequence[Plugin]) -> tuple[float, float]:
    """Its CPU seconds and datagrams in a cycle."""
    for plugin in plugins:
        load_plugin(plugin)
    trial, peers = NodeSimulation(sample, Experiment(cycles=None)), len(sample.shares)
    trial.population.trainers.go_first(np.arange(peers))  # the steady state is what counts
    trial.run_until(TRIAL_CYCLES)
    started = time.thread_time()
    trial.run_until(2 * TRIAL_CYCLES)
    seconds = (time.thread_time() - started) / TRIAL_CYCLES
    datagrams = sum(node.counters.sent for node in trial.nodes) / (2 * TRIAL_CYCLES)
    return seconds / peers, datagrams / peers
