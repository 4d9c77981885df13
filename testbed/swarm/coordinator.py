"""Starts a swarm's processes and measures it from outside, so that measuring delays no peer."""

import asyncio
import math
import sys
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import Self, TypeVar

import psutil

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.network.udp import now
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import address
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.documents import OnPoint, Result
from gossip_learning.testbed.experiment.faults import added_up
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.results import Recorder
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.swarm.host import MAX_PEERS_PER_ADDRESS, Host, choose_period, place
from gossip_learning.testbed.swarm.machine import EndedError, Machine
from gossip_learning.testbed.swarm.worker import Hosting, Worker

T = TypeVar("T")

# Seconds from the order to start until the first cycle.
START_LEAD = 0.2
DRAIN_SECONDS = 0.2
MAX_LATE_SHARE = 0.05


class Swarm:
    """Entering starts the processes and opens the sockets; `measure` starts the gossip."""

    def __init__(self, dataset: Dataset, experiment: Experiment, hosting: Hosting) -> None:
        if hosting.join:
            experiment = replace(experiment, bootstrap="seed")
        self._dataset, self._experiment, self._hosting = dataset, experiment, hosting
        task, machines = dataset.task, hosting.machines or [Machine()]
        datagrams = min(len(CompiledTask(task).layout.codecs), task.datagrams_per_cycle)
        self._hosts = place(machines, len(dataset.shares), datagrams, hosting.workers)
        self.workers = sum(len(host.workers) for host in self._hosts)
        self._warnings: dict[str, str] = {}
        self._events: list[str] = []

    async def __aenter__(self) -> Self:
        loading = (
            host.machine.call_in(key, self._worker(numbers, self._where(host, index)).load)
            for host in self._hosts
            for index, (key, numbers) in enumerate(host.workers.items())
        )
        choosing = choose_period(self._dataset, self._experiment, self._hosts, self._hosting)
        try:
            self.period, _ = await asyncio.gather(choosing, asyncio.gather(*loading))
            opening = (host.ask(Worker.open, self.period, now()) for host in self._hosts)
            opened = await asyncio.gather(*opening)
            everyone = [peer for parts in opened for part in parts for peer in part]
            await asyncio.gather(*(host.ask(Worker.introduce, everyone) for host in self._hosts))
        except BaseException:
            await self.__aexit__()
            raise
        self.addresses = [address.show(peer) for peer in everyone]
        return self

    async def __aexit__(self, *exception: object) -> None:
        for host in self._hosts:
            host.close()

    def use_keys(self, keys: list[bytes]) -> None:
        """If a worker has ended, `measure` tells."""
        asking = (host.ask(Worker.use_keys, keys) for host in self._hosts)
        self._changing_keys = asyncio.gather(*asking, return_exceptions=True)

    async def measure(
        self, on_point: OnPoint | None = None, warn: Callable[[str], None] | None = None
    ) -> Result:
        """Gossip for the experiment's cycles, or until cancelled."""
        recorder = Recorder(self._dataset, self._experiment, on_point)
        self._started = now() + START_LEAD
        await self._on_survivors(lambda host: host.ask(Worker.start, self._started))
        sample = Sample(0)
        while sample.cycle != self._experiment.cycles:
            sample = await self._next_sample()
            for topic, message in self._troubles(sample):
                if warn and topic not in self._warnings:
                    warn(message)
                self._warnings[topic] = message
            await asyncio.to_thread(recorder.record, sample)
        return recorder.result(self._summary(sample), list(self._warnings.values()))

    def _summary(self, last: Sample) -> Result:
        memory = last.totals["memory"] + psutil.Process().memory_info().rss
        seconds = max(host.finished_at for host in self._hosts) - self._started
        more: Result = {"period": self.period, "seconds": round(seconds, 2)}
        more |= {"workers": self.workers, "kernel_drops": last.totals["kernel_drops"]}
        more |= {"memory_bytes": memory, "peer_memory_bytes": last.totals["peer_memory"]}
        if last.code:
            more["code"] = last.code
        if last.faults:
            # The last two are what a proxy process would add. Here the run's own figures have them.
            more["faults"] = added_up(last.faults) | {"kernel_drops": 0, "cpu_seconds": 0.0}
        if machines := self._hosting.machines:
            idle = [Host(each) for each in machines[len(self._hosts) :]]
            more["hosts"] = [host.to_json() for host in self._hosts + idle]
        return more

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

    def _worker(self, numbers: range, listen: HostPort) -> Worker:
        dataset, hosting = self._dataset, replace(self._hosting, listen=listen, machines=())
        shares, total = dataset.shares[numbers.start : numbers.stop], len(dataset.shares)
        owners = [owner for owner in dataset.own_test_rows if owner in numbers]
        return Worker(dataset.task, self._experiment, hosting, numbers, shares, total, owners)

    async def _next_sample(self) -> Sample:
        parts = [*filter(None, await self._on_survivors(Host.next_sample))]
        if not parts:  # all have had their last cycle
            await asyncio.sleep(DRAIN_SECONDS)
            await self._on_survivors(lambda host: host.ask(Worker.report_last))
            return await self._next_sample()
        whole, self._events = Sample(parts[0].cycle, events=self._events), []
        for part in parts + [host.traffic for host in self._hosts if host.is_lost]:
            whole.add(part)
        if not whole.caches:
            raise EndedError("only faulty peers are left to measure: " + "; ".join(whole.events))
        return whole

    async def _on_survivors(self, step: Callable[[Host], Awaitable[T]]) -> list[T | None]:
        """On all at once. The loss of a host is an event, unless it was the last one."""

        async def on(host: Host) -> T | None:
            try:
                return await step(host)
            except EndedError:
                event = host.lose(self._started, self.period, self._experiment.cycles or math.inf)
                if all(each.is_lost for each in self._hosts):
                    raise
                self._warnings[event] = event
                self._events.append(event)
                return None

        return await asyncio.gather(*(on(host) for host in self._hosts if not host.is_lost))

    def _troubles(self, sample: Sample) -> Iterator[tuple[str, str]]:
        """Each with its topic. It is shown once, and the result has its last wording."""
        for host in self._hosts if sample.cycle >= 5 else ():
            late, name = host.traffic.totals["late_ticks"], host.machine.name
            if late > MAX_LATE_SHARE * (ticks := host.traffic.totals["ticks"]):
                advice = f"{name} needs a period longer than {self.period:g} s"
                yield name, f"falling behind: {late / ticks:.0%} of sends are late; {advice}"
        if dropped := sample.totals["kernel_drops"]:
            yield "kernel drops", f"the kernel dropped {dropped} datagrams"
        if unsent := sample.totals["send_errors"]:
            yield "send errors", f"{unsent} datagrams could not be sent"
        if lost := sum(line["overflowed"] for line in sample.faults):
            yield "full queue", f"{lost} delayed datagrams were lost for lack of room"
