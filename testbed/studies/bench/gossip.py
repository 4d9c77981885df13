"""What a datagram costs: in a swarm over UDP, on a cluster, in a daemon and in each engine."""

import asyncio
import random
import statistics
import time
import timeit
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple, cast

import numpy as np
import psutil

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.network.hosts import ANY_PORT
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import LearnerChoice
from gossip_learning.protocol.wire import address
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.documents import Result, numbers
from gossip_learning.testbed.experiment.options.commands import ClusterChoice
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.limits import GIB, peak_memory, raise_open_file_limit
from gossip_learning.testbed.simulator.engines import simulate
from gossip_learning.testbed.studies.bench import Figure
from gossip_learning.testbed.swarm.coordinator import Swarm
from gossip_learning.testbed.swarm.worker import Hosting
from gossip_learning.testbed.trial import host

MILLION = 1_000_000
FLOOR_SOCKETS, FLOOR_DATAGRAM = 500, bytes(450)
HOSTS = ("first", "second")
MODES: dict[str, Callable[[Dataset, Experiment], Result]] = {
    "udp": lambda dataset, experiment: run_loop(host(dataset, experiment, Hosting(), Display())),
    "simulated": partial(simulate, engine="arrays"),
    "nodes": partial(simulate, engine="nodes"),
}


def gossip_costs(auto: Dataset, scale: bool, million: bool, cycles: int) -> Iterator[Figure]:
    """A shared machine's speed drifts, so the floor is taken before and after every run."""
    raise_open_file_limit()
    results, floor_samples = {}, [run_loop(_floor_us(10 * cycles))]
    for mode, name, dataset in _runs(auto, scale, million):
        results[mode, name] = MODES[mode](dataset, Experiment(cycles))
        floor_samples.append(run_loop(_floor_us(10 * cycles)))
    floor = statistics.fmean(floor_samples)
    spread = f"from {min(floor_samples):.1f} to {max(floor_samples):.1f}"
    yield Figure("floor_us_per_datagram", floor, spread)
    costs = {key: 1e6 * result["cpu_seconds"] / result["sent"] for key, result in results.items()}
    for (mode, name), each in costs.items():
        result, remark = results[mode, name], f"{each / floor:.2f} x the floor"
        remark += f", {each * result['sent'] / result['peers'] / cycles:.1f} for a peer's cycle"
        if mode == "nodes":
            remark += f", {each / max(costs['simulated', name], 1e-9):.1f} x the arrays"
        yield Figure(f"{mode}_us_per_datagram_{name}", each, remark)
        if mode == "udp":
            memory = result["peer_memory_bytes"] / result["peers"] / 1024
            yield Figure(f"kib_per_peer_{name}", memory)
    alone = 1e6 * _in_daemons(auto, 10 * cycles)[1]
    yield Figure("daemon_us_per_datagram_auto", alone, "without the socket")
    if million:
        growth = costs["simulated", "auto_million"] / max(costs["simulated", "auto"], 1e-9)
        yield Figure("million_cost_ratio", growth, f"against {len(auto.shares)} peers")
        last = numbers(results["simulated", "auto_million"]["curve"][-1])
        yield Figure("million_error", last["error"], f"at cycle {cycles}")
        yield Figure("million_peak_gib", peak_memory() / GIB)


async def _floor_us(rounds: int) -> float:
    """The CPU time that a bare loop takes to send a datagram and receive it, on loopback."""

    class Counter(asyncio.DatagramProtocol):
        received = 0

        def datagram_received(self, data: bytes, addr: object) -> None:
            self.received += 1

    counter, opened = Counter(), asyncio.get_running_loop().create_datagram_endpoint
    ends = [(await opened(lambda: counter, ANY_PORT))[0] for _ in range(FLOOR_SOCKETS)]
    targets = deque(end.get_extra_info("sockname") for end in ends)
    started = time.thread_time()
    for _ in range(rounds):
        for end, target in zip(ends, targets, strict=True):
            end.sendto(FLOOR_DATAGRAM, target)
        targets.rotate()
        await asyncio.sleep(0)
    await asyncio.sleep(0.05)
    spent = time.thread_time() - started
    for end in ends:
        end.close()
    return 1e6 * spent / counter.received


def _runs(auto: Dataset, scale: bool, million: bool) -> Iterator[tuple[str, str, Dataset]]:
    """Each one's mode and name, and its data."""
    yield from ((mode, "auto", auto) for mode in MODES)
    if auto.task.label.classes:
        task = auto.task.model_copy(update={"learner": LearnerChoice(name="pegasos")})
        yield from ((mode, "pegasos", replace(auto, task=task)) for mode in MODES)
    if scale:
        tenfold = replace(auto, shares=[*auto.shares[:]] * 10)
        yield from ((mode, "auto_tenfold", tenfold) for mode in ("simulated", "udp"))
    if million:
        crowd = list(islice(cycle(auto.shares[:]), MILLION))
        yield "simulated", "auto_million", replace(auto, shares=crowd)


def cost_of_a_network(dataset: Dataset, rounds: int) -> Iterator[Figure]:
    """The gradient is timed before and after, on as many records as a peer holds."""
    layout = cast(FlatLayout, CompiledTask(dataset.task).layout)
    model, held, turns = layout.learner, len(dataset.shares[0]), layout.cycles_per_round
    x, residuals = (np.ones((held, n), np.float32) for n in (model.columns, model.outputs))
    gradient = timeit.Timer(
        partial(model.gradient, layout.first, x, residuals), timer=time.thread_time
    )
    alone, cycle = gradient.timeit(rounds), _in_daemons(dataset, rounds * turns, whole=True)[0]
    alone = (alone + gradient.timeit(rounds)) / (2 * rounds)
    yield Figure(
        "network_gradient_ms", 1e3 * alone, f"{layout.weights:,} parameters, {held} records"
    )
    for name, seconds in (("cycle", cycle), ("round", turns * cycle)):
        yield Figure(f"network_{name}_ms", 1e3 * seconds, f"{seconds / alone:.2f} x the gradient")


def _in_daemons(dataset: Dataset, cycles: int, whole: bool = False) -> tuple[float, float]:
    """A cycle's and a datagram's CPU seconds, for two nodes that share no batch and no socket.

    Each holds one record, or its `whole` share. From that a daemon would make a model of its own
    for a while, which is left out.
    """
    compiled = CompiledTask(dataset.task)
    places = [address.pack("127.0.0.1", port) for port in (1, 2)]
    rngs, asked = [*map(random.Random, (0, 1))], np.array([True]) if whole else None
    nodes = [Node(compiled, rng, 0.0, trainer=compiled.new_trainer(rng, asked)) for rng in rngs]
    for node, share in zip(nodes, cycle(dataset.shares if whole else zip(dataset.train))):
        node.trainer.set_examples([*map(compiled.encoder.example, share)])
        node.trainer.go_first()
    started = time.thread_time()
    for turn in range(2 * cycles):
        sender, receiver, now = turn % 2, 1 - turn % 2, turn * dataset.task.period / 2
        for _, datagram in nodes[sender].tick(now, places[receiver]):
            nodes[receiver].receive(now, datagram, places[sender])
    spent = time.thread_time() - started
    return spent / (2 * cycles), spent / sum(node.counters.received for node in nodes)


class Cost(NamedTuple):
    start_seconds: float
    # From the first cycle to the last, in every process: Dask's, and the one that evaluates.
    us_per_datagram: float
    # That over the CPU time of the peers alone. A drift in the machine's speed cancels out in it.
    factor: float


def cluster_costs(dataset: Dataset, cycles: int) -> Iterator[Figure]:
    """What a cluster adds to a run. Its two hosts are this machine, and are started without SSH."""
    assert dataset.baseline  # fitted now, so that neither run pays for it
    alone, shared = (run_loop(_cost(dataset, cycles, has)) for has in (False, True))
    remark = f"all processes; {alone.us_per_datagram:.0f} without a cluster"
    yield Figure("cluster_us_per_datagram", shared.us_per_datagram, remark)
    remark = f"{shared.factor:.3f} x the peers' own CPU, against {alone.factor:.3f}"
    yield Figure("cluster_added_cpu_percent", 100 * (shared.factor / alone.factor - 1), remark)
    remark = f"{shared.start_seconds:.1f} s against {alone.start_seconds:.1f} s, without SSH"
    yield Figure("cluster_added_start_seconds", shared.start_seconds - alone.start_seconds, remark)


async def _cost(dataset: Dataset, cycles: int, has_cluster: bool) -> Cost:
    began = time.monotonic()
    async with AsyncExitStack() as stack:
        hosting = Hosting(workers=len(HOSTS))
        if has_cluster:
            from gossip_learning.testbed.swarm.cluster.connection import connected

            connecting = connected(ClusterChoice(HOSTS), Display(), _on_this_machine)
            cluster = await stack.enter_async_context(connecting)
            await cluster.require_udp()
            hosting = Hosting(workers=1, machines=cluster.machines)
        swarm = await stack.enter_async_context(Swarm(dataset, Experiment(cycles), hosting))
        start_seconds, before = time.monotonic() - began, _cpu_seconds()
        result = await swarm.measure()
        spent = _cpu_seconds() - before
    return Cost(start_seconds, 1e6 * spent / result["sent"], spent / result["cpu_seconds"])


def _on_this_machine(host: str, command: str) -> list[str]:
    return ["env", "SSH_CONNECTION=127.0.0.1 0 127.0.0.1 0", "sh", "-c", command]


def _cpu_seconds() -> float:
    """Of this process and all below it. A child that has ended counts for its parent."""
    me, total = psutil.Process(), 0.0
    for process in (me, *me.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total
