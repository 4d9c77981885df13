"""What a cluster adds to a run. Its two hosts are this machine, and are started without SSH."""

import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

import psutil

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.options.cluster import ClusterChoice
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.studies.bench.figure import Figure
from gossip_learning.testbed.swarm.coordinator import Hosting, Swarm

HOSTS = ("first", "second")


class Cost(NamedTuple):
    start_seconds: float
    # From the first cycle to the last, in every process: Dask's, and the one that evaluates.
    us_per_datagram: float
    # That over the CPU time of the peers alone. A drift in the machine's speed cancels out in it.
    factor: float


def cluster_costs(dataset: Dataset, cycles: int) -> Iterator[Figure]:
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
