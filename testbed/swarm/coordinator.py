"""Starts a swarm's processes and measures it from outside, so that measuring delays no peer."""

import asyncio
import math
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import psutil

from gossip_learning.peer.network.hosts import ANY_PORT, HostPort
from gossip_learning.peer.network.udp import now
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.keys import KEY_SIZE
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.results import OnPoint, Recorder, Result
from gossip_learning.testbed.experiment.settings import SAMPLED_PEERS, Experiment
from gossip_learning.testbed.proxy import service
from gossip_learning.testbed.proxy.relay import ProxyFaults
from gossip_learning.testbed.swarm import pace, worker
from gossip_learning.testbed.system.helper_process import HelperProcess

START_LEAD = 0.2
DRAIN_SECONDS = 0.2
MAX_LATE_SHARE = 0.05


@dataclass(frozen=True)
class Hosting:
    """How a swarm meets the world. By default it is private: on loopback, under a fresh key."""

    listen: HostPort = ANY_PORT
    keys: list[bytes] = field(default_factory=lambda: [os.urandom(KEY_SIZE)])
    join: Sequence[HostPort] = ()
    via: HostPort | None = None
    # Start a fault proxy even if the experiment has no faults, so that they can be added later.
    always_proxy: bool = False
    workers: int | None = None
    plugins: Sequence[Path] = ()


class Swarm:
    """Entering starts the processes and opens the sockets; `measure` starts the gossip."""

    proxy_url: str | None = None

    def __init__(self, dataset: Dataset, experiment: Experiment, hosting: Hosting) -> None:
        if hosting.join:
            experiment = replace(experiment, bootstrap="seed")
        self._dataset, self._experiment, self._hosting = dataset, experiment, hosting
        self._proxied = hosting.always_proxy or experiment.has_faults
        datagrams = min(
            len(CompiledTask(dataset.task).layout.spans), dataset.task.datagrams_per_cycle
        )
        self.workers = pace.worker_count(len(dataset.shares), datagrams, hosting.workers)
        self.period = experiment.period or pace.choose_period(
            dataset, experiment, self.workers, self._proxied or bool(hosting.via)
        )
        self.via = hosting.via
        self._proxy: HelperProcess | None = None
        self._warnings: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        with ExitStack() as stack:
            self._helpers = [HelperProcess(worker.serve_for_parent) for _ in range(self.workers)]
            for helper in self._helpers:
                stack.callback(helper.stop)
            if self._proxied:
                await self._start_proxy(stack)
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
        started = now() + START_LEAD
        self._tell_all(("start", started))
        collecting = asyncio.create_task(self._collect(samples))
        sample = Sample(0)
        try:
            while sample.cycle != self._experiment.cycles:
                sample = await _next(samples, collecting)
                self._check(sample, warn)
                await asyncio.to_thread(recorder.record, sample)
        finally:
            collecting.cancel()
        memory = sample.totals["memory"] + psutil.Process().memory_info().rss
        more: Result = {"period": self.period, "seconds": round(self._ended - started, 2)}
        more |= {"workers": self.workers, "kernel_drops": sample.totals["kernel_drops"]}
        more |= {"memory_bytes": memory, "peer_memory_bytes": sample.totals["peer_memory"]}
        if self._proxy:
            more["faults"] = counts = await self._change_faults({})
            if lost := counts["kernel_drops"] + counts["overflowed"]:
                self._warn("proxy", f"the proxy was overloaded and lost {lost} datagrams", warn)
        return recorder.result(more, list(self._warnings.values()))

    async def _start_proxy(self, stack: ExitStack) -> None:
        self._proxy = HelperProcess(service.serve_for_parent)
        stack.callback(self._proxy.stop)
        faults = ProxyFaults(**self._experiment.faults(self.period).model_dump())
        self._proxy.send(service.ProxySettings(faults=faults, seed=self._experiment.seed))
        self.via, self.proxy_url = await self._proxy.receive()

    async def _open_sockets(self) -> None:
        shares, hosting = self._dataset.shares, self._hosting
        edges = [len(shares) * n // self.workers for n in range(self.workers + 1)]
        # One address has too few ports for a very large swarm; Linux has all of 127/8.
        spread = hosting.listen.host == "127.0.0.1" and sys.platform == "linux"
        spread = spread and len(shares) > pace.MAX_PEERS_PER_WORKER
        for n, helper in enumerate(self._helpers):
            host = f"127.0.0.{n + 1}" if spread else hosting.listen.host
            assignment = worker.Assignment(
                task=self._dataset.task,
                plugins=hosting.plugins,
                experiment=self._experiment,
                period=self.period,
                numbers=range(edges[n], edges[n + 1]),
                shares=shares[edges[n] : edges[n + 1]],
                total=len(shares),
                owners=list(self._dataset.own_test_rows),
                sample_size=math.ceil(SAMPLED_PEERS / self.workers),
                listen=HostPort(host, 0 if n else hosting.listen.port),
                keys=hosting.keys,
                join=hosting.join,
                via=self.via,
            )
            helper.send(assignment)
        everyone = [peer for helper in self._helpers for peer in await helper.receive()]
        self.addresses = [address.show(peer) for peer in everyone]
        self._tell_all(everyone)
        for helper in self._helpers:
            await helper.receive()

    async def _collect(self, samples: asyncio.Queue[Sample]) -> None:
        await self._follow_partition(0)
        while True:
            parts = [await helper.receive() for helper in self._helpers]
            if parts[0] is None:
                self._ended = now()
                await asyncio.sleep(DRAIN_SECONDS)
                self._tell_all(("report", self._experiment.cycles))
                continue
            for part in parts[1:]:
                parts[0].add(part)
            await self._follow_partition(parts[0].cycle)
            samples.put_nowait(parts[0])

    async def _follow_partition(self, cycle: int) -> None:
        start, end = self._experiment.partition or (None, None)
        if cycle in (start, end):
            half = [a for n, a in enumerate(self.addresses) if self._experiment.in_first_half(n)]
            await self._change_faults({"partition": [half] if cycle == start else []})

    async def _change_faults(self, changes: dict[str, Any]) -> dict[str, Any]:
        assert self._proxy
        self._proxy.send(changes)
        counts: dict[str, Any] = await self._proxy.receive()
        return counts

    def _check(self, sample: Sample, warn: Callable[[str], None] | None) -> None:
        totals = sample.totals
        if sample.cycle >= 5 and totals["late_ticks"] > MAX_LATE_SHARE * totals["ticks"]:
            share = totals["late_ticks"] / totals["ticks"]
            advice = f"this machine needs a period longer than {self.period:g} s"
            self._warn("late", f"falling behind: {share:.0%} of sends are late; {advice}", warn)
        if totals["kernel_drops"]:
            self._warn("drops", f"the kernel dropped {totals['kernel_drops']} datagrams", warn)
        if totals["send_errors"]:
            self._warn("send", f"{totals['send_errors']} datagrams could not be sent", warn)

    def _warn(self, topic: str, message: str, warn: Callable[[str], None] | None) -> None:
        if warn and topic not in self._warnings:
            warn(message)
        self._warnings[topic] = message

    def _tell_all(self, message: Any) -> None:
        for helper in self._helpers:
            helper.send(message)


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
