"""Starts a swarm's processes and measures it from outside, so that measuring delays no peer."""

import asyncio
import math
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, Self

import psutil

from gossip_learning.peer.network.hosts import ANY_PORT, HostPort
from gossip_learning.peer.network.udp import now
from gossip_learning.peer.plugins import Plugin
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.keys import KEY_SIZE
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.line import added_up
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.results import OnPoint, Recorder, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.swarm import pace, worker
from gossip_learning.testbed.swarm.helper_process import EndedError
from gossip_learning.testbed.swarm.host import Host
from gossip_learning.testbed.swarm.machine import Machine
from gossip_learning.testbed.swarm.placement import MAX_PEERS_PER_ADDRESS, Placement, place

DRAIN_SECONDS = 0.2
MAX_LATE_SHARE = 0.05


@dataclass(frozen=True)
class Hosting:
    """How a swarm meets the world. By default it is private: on loopback, under a fresh key."""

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


class Swarm:
    """Entering starts the processes and opens the sockets; `measure` starts the gossip."""

    def __init__(self, dataset: Dataset, experiment: Experiment, hosting: Hosting) -> None:
        if hosting.join:
            experiment = replace(experiment, bootstrap="seed")
        self._dataset, self._experiment, self._hosting = dataset, experiment, hosting
        task, machines = dataset.task, hosting.machines or [Machine()]
        datagrams = min(len(CompiledTask(task).layout.codecs), task.datagrams_per_cycle)
        self._placements = place(machines, len(dataset.shares), datagrams, hosting.workers)
        self.workers = sum(len(placement.workers) for placement in self._placements)
        self._warnings: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        experiment, hosting = self._experiment, self._hosting
        has_faults = experiment.has_faults or bool(hosting.via)
        with ExitStack() as stack:
            self._hosts: list[Host] = []
            for placement in self._placements:
                self._hosts.append(Host(placement))
                stack.callback(self._hosts[-1].stop)
            self.period = experiment.period or await pace.choose_period(
                self._dataset, experiment, self._placements, hosting.plugins, has_faults
            )
            await self._open_sockets()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._stack.close()

    def use_keys(self, keys: list[bytes]) -> None:
        self._tell_all(("keys", keys))

    async def measure(
        self, on_point: OnPoint | None = None, warn: Callable[[str], None] | None = None
    ) -> Result:
        """Gossip for the experiment's cycles, or until cancelled."""
        recorder = Recorder(self._dataset, self._experiment, on_point)
        samples: asyncio.Queue[Sample] = asyncio.Queue()
        self._started = now() + worker.START_LEAD
        self._tell_all(("start", now()))
        collecting = asyncio.create_task(self._collect(samples))
        sample = Sample(0)
        try:
            while sample.cycle != self._experiment.cycles:
                sample = await _next(samples, collecting)
                self._check(sample, warn)
                await asyncio.to_thread(recorder.record, sample)
        finally:
            collecting.cancel()
        return recorder.result(self._summary(sample), list(self._warnings.values()))

    def _summary(self, last: Sample) -> Result:
        memory = last.totals["memory"] + psutil.Process().memory_info().rss
        more: Result = {"period": self.period, "seconds": round(self._ended - self._started, 2)}
        more |= {"workers": self.workers, "kernel_drops": last.totals["kernel_drops"]}
        more |= {"memory_bytes": memory, "peer_memory_bytes": last.totals["peer_memory"]}
        if last.code:
            more["code"] = last.code
        if last.faults:
            # The last two are what a proxy process would add. Here the run's own figures have them.
            more["faults"] = added_up(last.faults) | {"kernel_drops": 0, "cpu_seconds": 0.0}
        if machines := self._hosting.machines:
            idle = [Host(Placement(each, range(0), [])) for each in machines[len(self._hosts) :]]
            more["hosts"] = [host.to_json() for host in self._hosts + idle]
        return more

    async def _open_sockets(self) -> None:
        for host in self._hosts:
            for index, (helper, numbers) in enumerate(zip(host.workers, host.parts, strict=True)):
                helper.send(self._assignment(numbers, self._where(host, index)))
        everyone = [peer for host in self._hosts for part in await host.answers() for peer in part]
        self.addresses = [address.show(peer) for peer in everyone]
        self._tell_all(everyone)
        for host in self._hosts:
            await host.answers()

    def _where(self, host: Host, index: int) -> HostPort:
        """The address of the first peer of one of a host's workers."""
        if host.machine.ip:
            return HostPort(host.machine.ip, 0)
        ip, port = self._hosting.listen
        # One address has too few ports for a very large swarm; Linux has all of 127/8.
        is_large = len(host.numbers) > MAX_PEERS_PER_ADDRESS
        if is_large and ip == "127.0.0.1" and sys.platform == "linux":
            ip = f"127.0.0.{index + 1}"
        return HostPort(ip, 0 if index else port)

    def _assignment(self, numbers: range, listen: HostPort) -> worker.Assignment:
        dataset, hosting = self._dataset, self._hosting
        return worker.Assignment(
            task=dataset.task,
            plugins=hosting.plugins,
            experiment=self._experiment,
            period=self.period,
            numbers=numbers,
            shares=dataset.shares[numbers.start : numbers.stop],
            total=len(dataset.shares),
            owners=[owner for owner in dataset.own_test_rows if owner in numbers],
            sample_size=math.ceil(SAMPLED_PEERS * len(numbers) / len(dataset.shares)),
            listen=listen,
            keys=hosting.keys,
            join=hosting.join,
            via=hosting.via,
            lists_code=hosting.lists_code,
        )

    async def _collect(self, samples: asyncio.Queue[Sample]) -> None:
        events: list[str] = []
        while True:
            parts = []
            for host in [host for host in self._hosts if not host.is_lost]:
                try:
                    parts.append(await host.next_sample())
                except EndedError:
                    events.append(self._lose(host))
                    if all(host.is_lost for host in self._hosts):
                        raise
            if parts[0] is None:
                self._ended = now()
                await asyncio.sleep(DRAIN_SECONDS)
                self._tell_all(("report", self._experiment.cycles))
                continue
            whole = Sample(parts[0].cycle, events=events)
            for part in [*filter(None, parts), *(h.traffic for h in self._hosts if h.is_lost)]:
                whole.add(part)
            if not whole.caches:
                raise EndedError("only faulty peers are left to measure: " + "; ".join(events))
            samples.put_nowait(whole)
            events = []

    def _lose(self, host: Host) -> str:
        event = host.lose(self._started, self.period, self._experiment.cycles or math.inf)
        self._warnings[event] = event
        return event

    def _check(self, sample: Sample, warn: Callable[[str], None] | None) -> None:
        for host in self._hosts if sample.cycle >= 5 else ():
            late, name = host.traffic.totals["late_ticks"], host.machine.name
            if late > MAX_LATE_SHARE * (ticks := host.traffic.totals["ticks"]):
                problem = f"falling behind: {late / ticks:.0%} of sends are late"
                advice = f"{name} needs a period longer than {self.period:g} s"
                self._warn(f"late {name}", f"{problem}; {advice}", warn)
        totals = sample.totals
        if totals["kernel_drops"]:
            self._warn("drops", f"the kernel dropped {totals['kernel_drops']} datagrams", warn)
        if totals["send_errors"]:
            self._warn("send", f"{totals['send_errors']} datagrams could not be sent", warn)
        if lost := sum(line["overflowed"] for line in sample.faults):
            self._warn("queue", f"{lost} delayed datagrams were lost for lack of room", warn)

    def _warn(self, topic: str, message: str, warn: Callable[[str], None] | None) -> None:
        if warn and topic not in self._warnings:
            warn(message)
        self._warnings[topic] = message

    def _tell_all(self, message: Any) -> None:
        packed = pickle.dumps(message)  # once, as it may be every peer's address
        for helper in (helper for host in self._hosts for helper in host.workers):
            helper.forward(packed)


async def _next(samples: asyncio.Queue[Sample], collecting: asyncio.Task[None]) -> Sample:
    """The next sample, or the error that ended their collection."""
    getting = asyncio.ensure_future(samples.get())
    try:
        await asyncio.wait([getting, collecting], return_when=asyncio.FIRST_COMPLETED)
        if not getting.done():
            collecting.result()
        return getting.result()
    finally:
        getting.cancel()
