"""One process's share of a swarm. Its peers learn in batches, but share nothing but datagrams."""

import asyncio
import gc
import pickle
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from gossip_learning.peer.config import new_keyring
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort, keep_resolving
from gossip_learning.peer.network.udp import Endpoint, now, set_clock
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.bootstrap import Bootstrap
from gossip_learning.testbed.experiment.faults import Line
from gossip_learning.testbed.experiment.hosted import HostedNode
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.limits import kernel_drops
from gossip_learning.testbed.swarm import imports

# Seconds. A worker answers this often, so that it is known when it last lived.
NEWS_WAIT = 1.0
# A timer is off by at most half a slot, which is a fifth of the protocol's own jitter.
SLOTS_PER_PERIOD = 25
# In seconds. It keeps a burst of datagrams within a socket's buffer.
MAX_SLOT = 0.02


@dataclass(frozen=True)
class Assignment:
    task: Task
    plugins: Sequence[Plugin]
    experiment: Experiment
    numbers: range
    shares: Sequence[Sequence[Record]]
    # The peers of all workers.
    total: int
    # Those of its own that have test rows of their own.
    owners: Sequence[int]
    sample_size: int
    # The first peer listens here, the others on free ports of the same host.
    listen: HostPort
    keys: list[bytes]
    join: Sequence[HostPort]
    via: HostPort | None
    lists_code: bool = False


class Timers:
    """Timers that fall due together share one wake-up.

    A process that wakes for each of them finds the processor's caches cold, and spends a third more
    on every message.
    """

    def __init__(self, period: float) -> None:
        self._slot = min(period / SLOTS_PER_PERIOD, MAX_SLOT)
        self._due: dict[int, list[Callable[[], None]]] = {}

    def call_at(self, moment: float, callback: Callable[[], None]) -> None:
        slot = round(moment / self._slot)
        if slot in self._due:
            self._due[slot].append(callback)
        else:
            self._due[slot] = [callback]
            asyncio.get_running_loop().call_later(slot * self._slot - now(), self._fire, slot)

    def _fire(self, slot: int) -> None:
        for callback in self._due.pop(slot):
            try:
                callback()
            except Exception as error:  # one peer's failure must not stop the others
                context = {"message": "a peer's timer failed", "exception": error}
                asyncio.get_running_loop().call_exception_handler(context)


class HostedPeer(Endpoint):
    """An endpoint that its worker can take offline, count, and stop after the last cycle.

    Faults strike a datagram when it arrives, so all of them cross the real network first.
    """

    def __init__(self, node: HostedNode, sock: socket.socket, worker: "Worker", place: int) -> None:
        super().__init__(node, sock, via=b"" if worker.assignment.via else None)
        self.hosted, self._worker, self._place = node, worker, place

    def arm(self) -> None:
        self._worker.timers.call_at(self.node.next_tick, self.on_timer)

    def on_timer(self) -> None:
        moment, node, worker = now(), self.node, self._worker
        worker.late_ticks += moment - node.next_tick > node.period / 2
        if worker.has_absences and not worker.is_online(self._place):
            node.schedule_next_tick(moment)
        else:
            self.send(node.tick(moment))
        if node.counters.cycle != worker.last_cycle:
            self.arm()
        worker.count_tick()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if line := self._worker.line:
            is_cut = self._worker.separates(self.from_socket_address(addr), self._place)
            line.carry(data, is_cut, self._arrive, addr)
        else:
            self._arrive(data, addr)

    def _arrive(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if not self._worker.has_absences or self._worker.is_online(self._place):
            Endpoint.datagram_received(self, data, addr)


class Worker:
    """It lives in a helper process, where the coordinator calls its coroutines in their order here.

    Cycles are counted in ticks and not in seconds, so a slow machine distorts no curve.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.last_cycle = assignment.experiment.cycles
        self.has_absences = assignment.experiment.has_absences
        self._news: asyncio.Queue[bytes | float] = asyncio.Queue()
        if assignment.lists_code:
            imports.follow()
        for plugin in assignment.plugins:
            load_plugin(plugin)
        self._memory_before = psutil.Process().memory_info().rss
        self._population = Population(
            CompiledTask(assignment.task),
            assignment.experiment,
            assignment.numbers,
            assignment.shares,
            assignment.total,
            assignment.experiment.panel_size,
            assignment.owners,
        )
        self._peers: list[HostedPeer] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._ticks = self.late_ticks = 0

    async def open(self, period: float, coordinators_time: float) -> list[Address]:
        # Peers whose machine's clock lags would have their first messages refused as stale. It is
        # set before any can arrive, since a peer cannot bear a clock that goes back.
        set_clock(coordinators_time)
        assignment, experiment = self.assignment, self.assignment.experiment
        rng = experiment.rng(f"faults {assignment.numbers[0]}")
        self.line = Line(experiment.faults(period), rng) if experiment.has_faults else None
        self.timers = Timers(period)
        for place in range(len(assignment.numbers)):
            where = assignment.listen if place == 0 else assignment.listen._replace(port=0)
            sock = hosts.bind(where, socket.SOCK_DGRAM)
            families = hosts.families(sock)
            node = self._population.create_node(place, period, families=families)
            self._peers.append(HostedPeer(node, sock, self, place))
            await self._peers[-1].open()
        await self.use_keys(assignment.keys)
        return [address.pack(*hosts.bound_to(peer.sock)) for peer in self._peers]

    async def introduce(self, everyone: list[Address]) -> None:
        assignment = self.assignment
        self._everyone = everyone
        cut = everyone if assignment.experiment.partition else ()
        self._numbers_by_address = {peer: number for number, peer in enumerate(cut)}
        if assignment.via:
            self._follow([assignment.via], self._use_proxy)
        generator = assignment.experiment.generator("membership")
        self._bootstrap = Bootstrap(assignment.experiment, len(everyone), generator)
        # Nothing here forms cycles, and a full collection would walk every peer's state.
        gc.freeze()
        gc.set_threshold(200_000)

    async def start(self, first_cycle: float) -> None:
        for number, peer in zip(self.assignment.numbers, self._peers, strict=True):
            self._bootstrap.connect(peer.node, number, self._everyone, now())
        if self.assignment.join:
            self._follow(self.assignment.join, self._use_seeds)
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
        with suppress(TimeoutError):
            async with asyncio.timeout(NEWS_WAIT):
                return await self._news.get()
        return None

    async def report_last(self) -> None:
        assert self.last_cycle
        self._report(self.last_cycle)

    def is_online(self, place: int) -> bool:
        return bool(self._population.online(self._ticks / len(self._peers))[place])

    def separates(self, sender: Address, place: int) -> bool:
        if (number := self._numbers_by_address.get(sender)) is None:
            return False
        cycle, receiver = self._ticks // len(self._peers), self.assignment.numbers[place]
        return bool(self.assignment.experiment.separates(number, receiver, cycle))

    def count_tick(self) -> None:
        self._ticks += 1
        cycle, within = divmod(self._ticks, len(self._peers))
        if within:
            return
        if cycle == self.last_cycle:
            self._news.put_nowait(now())  # the last sample waits for the other workers' datagrams
            return
        if self.assignment.experiment.is_checkpoint(cycle):
            self._report(cycle)
        self._population.after_cycle(cycle)

    def _report(self, cycle: int) -> None:
        self._population.host.learn()  # the peers' work, which counts
        began, nodes = time.thread_time(), [peer.node for peer in self._peers]
        sample = self._population.sample_nodes(cycle, self.assignment.sample_size, nodes)
        sample.cpu_seconds = began - self._cpu_offset
        sample.faults = [self.line.statistics()] if self.line else []
        memory = psutil.Process().memory_info().rss
        if self.assignment.lists_code and cycle == self.last_cycle:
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
        def warn(topic: str, message: str) -> None:
            if topic not in warned:
                warned.add(topic)
                console.warn(message)

        warned: set[str] = set()
        families = hosts.families(self._peers[0].sock)
        self._tasks.append(asyncio.create_task(keep_resolving(names, families, use, warn)))

    def _use_seeds(self, addresses: list[Address]) -> None:
        seeds = [*addresses, self._everyone[0]]
        for peer in self._peers:
            peer.node.overlay.set_seeds(seeds)

    def _use_proxy(self, addresses: list[Address]) -> None:
        for peer in self._peers:
            peer.via = addresses[0]
