"""One process's share of a swarm. Its peers learn in batches, but share nothing but datagrams."""

import asyncio
import gc
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil

from gossip_learning.peer.config import new_keyring
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.network.resolver import keep_resolving
from gossip_learning.peer.network.udp import Endpoint, now, set_clock
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed import console
from gossip_learning.testbed.experiment.bootstrap import Bootstrap
from gossip_learning.testbed.experiment.hosted import HostedNode
from gossip_learning.testbed.experiment.limits import kernel_drops
from gossip_learning.testbed.experiment.line import Line
from gossip_learning.testbed.experiment.population import Population
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.swarm import imports
from gossip_learning.testbed.swarm.helper_process import Link
from gossip_learning.testbed.swarm.timers import Timers

# Seconds from the order to start until the first cycle.
START_LEAD = 0.2


@dataclass(frozen=True)
class Assignment:
    task: Task
    plugins: Sequence[Plugin]
    experiment: Experiment
    period: float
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
    """Cycles are counted in ticks and not in seconds, so a slow machine distorts no curve."""

    def __init__(self, assignment: Assignment, link: Link) -> None:
        self.assignment = assignment
        self.last_cycle = assignment.experiment.cycles
        self.has_absences = assignment.experiment.has_absences
        self.timers = Timers(assignment.period)
        self.line = _line(assignment) if assignment.experiment.has_faults else None
        self._link = link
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

    async def open(self) -> list[Address]:
        assignment = self.assignment
        for place in range(len(assignment.numbers)):
            where = assignment.listen if place == 0 else assignment.listen._replace(port=0)
            sock = hosts.bind(where, socket.SOCK_DGRAM)
            families = hosts.families(sock)
            node = self._population.create_node(place, assignment.period, families=families)
            self._peers.append(HostedPeer(node, sock, self, place))
            await self._peers[-1].open()
        self.use_keys(assignment.keys)
        return [address.pack(*hosts.bound_to(peer.sock)) for peer in self._peers]

    def introduce(self, everyone: list[Address]) -> None:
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

    def start(self, coordinators_time: float) -> None:
        """Peers whose machine's clock lags would have their first messages refused as stale."""
        set_clock(coordinators_time)
        for number, peer in zip(self.assignment.numbers, self._peers, strict=True):
            self._bootstrap.connect(peer.node, number, self._everyone, now())
        if self.assignment.join:
            self._follow(self.assignment.join, self._use_seeds)
        started = max(coordinators_time + START_LEAD, now())
        for peer in self._peers:
            peer.hosted.set_first_tick(peer.node.next_tick + started)
            peer.arm()
        self._cpu_offset = time.thread_time()

    def use_keys(self, keys: list[bytes]) -> None:
        for peer in self._peers:
            peer.node.framer.use_keys(new_keyring(keys) if keys else None)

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
            self._link.send(None)  # the last sample waits for the other workers' datagrams
            return
        if self.assignment.experiment.is_checkpoint(cycle):
            self.report(cycle)
        self._population.after_cycle(cycle)

    def report(self, cycle: int) -> None:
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
        self._link.send(sample)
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


def _line(assignment: Assignment) -> Line:
    experiment = assignment.experiment
    rng = experiment.rng(f"faults {assignment.numbers[0]}")
    return Line(experiment.faults(assignment.period), rng)


async def serve_for_parent(link: Link) -> None:
    worker = Worker(await link.receive(), link)
    link.send(await worker.open())
    worker.introduce(await link.receive())
    link.send(None)
    commands: dict[str, Callable[..., None]] = {
        "start": worker.start,
        "keys": worker.use_keys,
        "report": worker.report,
    }
    while True:
        command, argument = await link.receive()
        commands[command](argument)
