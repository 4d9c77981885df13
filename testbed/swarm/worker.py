"""One process's share of a swarm. Its peers learn in batches, but share nothing but datagrams."""

import asyncio
import functools
import gc
import math
import os
import pickle
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import psutil

from gossip_learning.peer.config import new_keyring
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import ANY_PORT, HostPort, keep_resolving
from gossip_learning.peer.network.udp import Endpoint, now, set_clock
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.keys import KEY_SIZE
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.bootstrap import Bootstrap
from gossip_learning.testbed.experiment.faults import Line
from gossip_learning.testbed.experiment.hosted import HostedNode
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.limits import kernel_drops
from gossip_learning.testbed.swarm import imports
from gossip_learning.testbed.swarm.machine import Machine

T = TypeVar("T")

# Seconds. A worker answers this often, so that it is known when it last lived.
NEWS_WAIT = 1.0
# A timer is off by at most half a slot, which is a fifth of the protocol's own jitter.
SLOTS_PER_PERIOD = 25
# In seconds. It keeps a burst of datagrams within a socket's buffer.
MAX_SLOT = 0.02


@dataclass(frozen=True)
class Hosting:
    """How a swarm meets the world. By default it is private: on loopback, under a fresh key."""

    # The first peer listens here, the others on free ports of the same host.
    listen: HostPort = ANY_PORT
    keys: list[bytes] = field(default_factory=lambda: [os.urandom(KEY_SIZE)])
    join: Sequence[HostPort] = ()
    via: HostPort | None = None
    # On each machine.
    workers: int | None = None
    plugins: Sequence[Plugin] = ()
    # Those of a cluster, whose peers listen on their machine's address. By default, this one.
    machines: Sequence[Machine] = ()
    # Whether the result has the `code` that the workers ran.
    lists_code: bool = False


class Timers:
    """Timers that fall due together share one wake-up.

    A process that wakes for each of them finds the processor's caches cold, and spends a third more
    on every message.
    """

    def __init__(self, period: float, fail: Callable[[Exception], None]) -> None:
        self._slot, self._fail = min(period / SLOTS_PER_PERIOD, MAX_SLOT), fail
        self._due: dict[int, list[Callable[[], None]]] = {}

    def call_at(self, moment: float, callback: Callable[[], None]) -> None:
        slot = round(moment / self._slot)
        if slot not in self._due:
            asyncio.get_running_loop().call_later(slot * self._slot - now(), self._fire, slot)
        self._due.setdefault(slot, []).append(callback)

    def _fire(self, slot: int) -> None:
        for callback in self._due.pop(slot):
            try:
                callback()
            except Exception as error:
                self._fail(error)


class HostedPeer(Endpoint):
    """An endpoint that its worker can take offline, count, and stop after the last cycle.

    Faults strike a datagram when it arrives, so all of them cross the real network first.
    """

    def __init__(self, node: HostedNode, sock: socket.socket, worker: "Worker", place: int) -> None:
        super().__init__(node, sock, via=b"" if worker.hosting.via else None)
        self.hosted, self._worker, self._place = node, worker, place

    def arm(self) -> None:
        self._worker.timers.call_at(self.node.next_tick, self.on_timer)

    def on_timer(self) -> None:
        moment, node, worker = now(), self.node, self._worker
        worker.late_ticks += moment - node.next_tick > node.period / 2
        if worker.is_online(self._place):
            self.send(node.tick(moment))
        else:
            node.schedule_next_tick(moment)
        if node.counters.cycle != worker.experiment.cycles:
            self.arm()
        worker.count_tick()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if line := self._worker.line:
            is_cut = self._worker.separates(self.from_socket_address(addr), self._place)
            line.carry(data, is_cut, self._arrive, addr)
        else:
            self._arrive(data, addr)

    def _arrive(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if self._worker.is_online(self._place):
            Endpoint.datagram_received(self, data, addr)


@dataclass
class Worker:
    """The coordinator sends it to a helper process, and calls its coroutines in their order here.

    Cycles are counted in ticks and not in seconds, so a slow machine distorts no curve.
    """

    of_this_process: ClassVar["Worker"]

    task: Task
    experiment: Experiment
    hosting: Hosting
    numbers: range
    shares: Sequence[Sequence[Record]]
    # The peers of all workers.
    total: int
    # Those of its own that have test rows of their own.
    owners: Sequence[int]

    async def load(self) -> None:
        Worker.of_this_process = self
        if self.hosting.lists_code:
            imports.follow()
        for plugin in self.hosting.plugins:
            load_plugin(plugin)
        self._memory_before = psutil.Process().memory_info().rss
        compiled, panel = CompiledTask(self.task), self.experiment.panel_size
        self._population = Population(
            compiled, self.experiment, self.numbers, self.shares, self.total, panel, self.owners
        )
        self._has_absences = self.experiment.has_absences
        self._news: asyncio.Queue[bytes | float | Exception] = asyncio.Queue()
        self._peers: list[HostedPeer] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._ticks = self.late_ticks = 0

    async def open(self, period: float, coordinators_time: float) -> list[Address]:
        # Peers whose machine's clock lags would have their first messages refused as stale. It is
        # set before any can arrive, since a peer cannot bear a clock that goes back.
        set_clock(coordinators_time)
        experiment, listen = self.experiment, self.hosting.listen
        rng = experiment.rng(f"faults {self.numbers[0]}")
        self.line = Line(experiment.faults(period), rng) if experiment.has_faults else None
        self.timers = Timers(period, self._news.put_nowait)
        for place in range(len(self.numbers)):
            sock = hosts.bind(listen._replace(port=0) if place else listen, socket.SOCK_DGRAM)
            node = self._population.create_node(place, period, families=hosts.families(sock))
            self._peers.append(HostedPeer(node, sock, self, place))
            await self._peers[-1].open()
        await self.use_keys(self.hosting.keys)
        return [address.pack(*hosts.bound_to(peer.sock)) for peer in self._peers]

    async def introduce(self, everyone: list[Address]) -> None:
        self._everyone = everyone
        cut = everyone if self.experiment.partition else ()
        self._numbers_by_address = {peer: number for number, peer in enumerate(cut)}
        if self.hosting.via:
            self._follow([self.hosting.via], self._use_proxy)
        generator = self.experiment.generator("membership")
        self._bootstrap = Bootstrap(self.experiment, len(everyone), generator)
        # Nothing here forms cycles, and a full collection would walk every peer's state.
        gc.freeze()
        gc.set_threshold(200_000)

    async def start(self, first_cycle: float) -> None:
        for number, peer in zip(self.numbers, self._peers, strict=True):
            self._bootstrap.connect(peer.node, number, self._everyone, now())
        if self.hosting.join:
            self._follow(self.hosting.join, self._use_seeds)
        started = max(first_cycle, now())
        for peer in self._peers:
            peer.hosted.set_first_tick(peer.node.next_tick + started)
            peer.arm()
        self._cpu_offset = time.thread_time()

    async def use_keys(self, keys: list[bytes]) -> None:
        for peer in self._peers:
            peer.node.framer.use_keys(new_keyring(keys) if keys else None)

    async def news(self) -> bytes | float | None:
        """The next sample as a pickle, or the moment at which the last cycle ended, if any."""
        try:
            async with asyncio.timeout(NEWS_WAIT):
                news = await self._news.get()
        except TimeoutError:
            return None
        if isinstance(news, Exception):  # a peer's timer has stopped, so no cycle would end
            raise news
        return news

    async def report_last(self) -> None:
        assert self.experiment.cycles
        self._report(self.experiment.cycles)

    def is_online(self, place: int) -> bool:
        cycle = self._ticks / len(self._peers)
        return not self._has_absences or bool(self._population.online(cycle)[place])

    def separates(self, sender: Address, place: int) -> bool:
        if (number := self._numbers_by_address.get(sender)) is None:
            return False
        cycle, receiver = self._ticks // len(self._peers), self.numbers[place]
        return bool(self.experiment.separates(number, receiver, cycle))

    def count_tick(self) -> None:
        self._ticks += 1
        cycle, within = divmod(self._ticks, len(self._peers))
        if within:
            return
        if cycle == self.experiment.cycles:
            self._news.put_nowait(now())  # the last sample waits for the other workers' datagrams
            return
        if self.experiment.is_checkpoint(cycle):
            self._report(cycle)
        self._population.after_cycle(cycle)

    def _report(self, cycle: int) -> None:
        self._population.host.learn()  # the peers' work, which counts
        began, nodes = time.thread_time(), [peer.node for peer in self._peers]
        size = math.ceil(SAMPLED_PEERS * len(nodes) / self.total)
        sample = self._population.sample_nodes(cycle, size, nodes)
        sample.cpu_seconds = began - self._cpu_offset
        sample.faults = [self.line.statistics()] if self.line else []
        memory = psutil.Process().memory_info().rss
        if self.hosting.lists_code and cycle == self.experiment.cycles:
            sample.code = [imports.loaded()]
        sample.totals.update(
            kernel_drops=kernel_drops(peer.sock for peer in self._peers),
            send_errors=sum(peer.send_errors for peer in self._peers),
            late_ticks=self.late_ticks,
            ticks=self._ticks,
            memory=memory,
            peer_memory=memory - self._memory_before,
        )
        self._news.put_nowait(pickle.dumps(sample))  # now, as its models go on changing
        self._cpu_offset += time.thread_time() - began

    def _follow(self, names: Sequence[HostPort], use: Callable[[list[Address]], None]) -> None:
        warn_once = functools.cache(lambda topic, message: console.warn(message))
        families = hosts.families(self._peers[0].sock)
        self._tasks.append(asyncio.create_task(keep_resolving(names, families, use, warn_once)))

    def _use_seeds(self, addresses: list[Address]) -> None:
        seeds = [*addresses, self._everyone[0]]
        for peer in self._peers:
            peer.node.overlay.set_seeds(seeds)

    def _use_proxy(self, addresses: list[Address]) -> None:
        for peer in self._peers:
            peer.via = addresses[0]


async def ask(method: Callable[..., Awaitable[T]], *arguments: object) -> T:
    return await method(Worker.of_this_process, *arguments)
