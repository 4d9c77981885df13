"""What a datagram costs: in a swarm over UDP, in a daemon, and in each simulator engine."""

import random
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import LearnerChoice
from gossip_learning.protocol.wire import address
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.memory import GIB, peak_memory
from gossip_learning.testbed.experiment.documents import Result, numbers
from gossip_learning.testbed.experiment.limits import raise_open_file_limit
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from gossip_learning.testbed.studies.bench import floors
from gossip_learning.testbed.studies.bench.figure import Figure
from gossip_learning.testbed.swarm.coordinator import Hosting, Swarm

MILLION = 1_000_000


def gossip_costs(auto: Dataset, scale: bool, million: bool, cycles: int) -> Iterator[Figure]:
    """A shared machine's speed drifts, so the floor is taken before and after every run."""
    raise_open_file_limit()

    def take_floor() -> float:
        return 1e6 * run_loop(floors.seconds_per_datagram(10 * cycles))

    results, floor_samples = {}, [take_floor()]
    for key, run in _runs(auto, scale, million).items():
        results[key] = run(Experiment(cycles))
        floor_samples.append(take_floor())
    floor = statistics.fmean(floor_samples)
    spread = f"from {min(floor_samples):.1f} to {max(floor_samples):.1f}"
    yield Figure("floor_us_per_datagram", floor, spread)
    costs = {key: 1e6 * result["cpu_seconds"] / result["sent"] for key, result in results.items()}
    for (mode, name), each in costs.items():
        result, remark = results[mode, name], f"{each / floor:.2f} x the floor"
        if mode == "nodes":
            remark += f", {each / max(costs['simulated', name], 1e-9):.1f} x the arrays"
        yield Figure(f"{mode}_us_per_datagram_{name}", each, remark)
        if mode == "udp":
            memory = result["peer_memory_bytes"] / result["peers"] / 1024
            yield Figure(f"kib_per_peer_{name}", memory)
    alone = _us_in_a_daemon(auto, 10 * cycles)
    yield Figure("daemon_us_per_datagram_auto", alone, "without the socket")
    if million:
        growth = costs["simulated", "auto_million"] / max(costs["simulated", "auto"], 1e-9)
        yield Figure("million_cost_ratio", growth, f"against {len(auto.shares)} peers")
        last = numbers(results["simulated", "auto_million"]["curve"][-1])
        yield Figure("million_error", last["error"], f"at cycle {cycles}")
        yield Figure("million_peak_gib", peak_memory() / GIB)


def _runs(
    auto: Dataset, scale: bool, million: bool
) -> dict[tuple[str, str], Callable[[Experiment], Result]]:
    sets = {"auto": auto}
    if auto.task.label.classes:
        task = auto.task.model_copy(update={"learner": LearnerChoice(name="pegasos")})
        sets["pegasos"] = replace(auto, task=task)
    runs: dict[tuple[str, str], Callable[[Experiment], Result]] = {}
    for name, dataset in sets.items():
        runs["udp", name] = partial(_over_udp, dataset)
        runs["simulated", name] = partial(simulate, dataset, engine="arrays")
        runs["nodes", name] = partial(simulate, dataset, engine="nodes")
    if scale:
        runs["udp", "auto_tenfold"] = partial(
            _over_udp, replace(auto, shares=[*auto.shares[:]] * 10)
        )
    if million:
        crowd = replace(auto, shares=list(islice(cycle(auto.shares[:]), MILLION)))
        runs["simulated", "auto_million"] = partial(simulate, crowd, engine="arrays")
    return runs


def _us_in_a_daemon(dataset: Dataset, cycles: int) -> float:
    """Two nodes that send to each other, and have nobody to share a batch with."""
    compiled = CompiledTask(dataset.task)
    places = [address.pack("127.0.0.1", port) for port in (1, 2)]
    nodes = [Node(compiled, random.Random(seed), 0.0) for seed in (0, 1)]
    for node, record in zip(nodes, cycle(dataset.train)):
        node.trainer.set_examples([compiled.encoder.example(record)])
        node.trainer.go_first()
    started = time.thread_time()
    for turn in range(2 * cycles):
        sender, receiver, now = turn % 2, 1 - turn % 2, turn * dataset.task.period / 2
        for _, datagram in nodes[sender].tick(now, places[receiver]):
            nodes[receiver].receive(now, datagram, places[sender])
    return 1e6 * (time.thread_time() - started) / sum(node.counters.received for node in nodes)


def _over_udp(dataset: Dataset, experiment: Experiment) -> Result:
    async def run() -> Result:
        async with Swarm(dataset, experiment, Hosting()) as swarm:
            return await swarm.measure()

    return run_loop(run())
