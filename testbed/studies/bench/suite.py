"""The measurements of `gossip-testbed bench`, in order."""

import itertools
import json
import statistics
import time
from collections.abc import Iterator

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options import cluster
from gossip_learning.testbed.studies.bench import floors, running
from gossip_learning.testbed.studies.bench.cluster import cluster_costs
from gossip_learning.testbed.studies.bench.daemon import daemon, import_seconds
from gossip_learning.testbed.studies.bench.figure import Figure
from gossip_learning.testbed.studies.bench.gossip import gossip_costs
from gossip_learning.testbed.studies.bench.http_load import requests_per_second
from gossip_learning.testbed.swarm.helper_process import HelperProcess

BATCH = 1000
ROUNDS = 7


def measure_all(options: DataOptions, scale: bool, million: bool, quick: bool) -> Iterator[Figure]:
    dataset = load(options)
    yield from gossip_costs(dataset, scale, million, cycles=5 if quick else 20)
    if cluster.is_installed():
        yield from cluster_costs(dataset, cycles=5 if quick else 50)
    yield from _http(dataset, seconds=0.3 if quick else 5.0)
    # Any longer, and their swarm would come to rest.
    yield running.busy_daemons(dataset, seconds=0.5 if quick else 8.0)
    yield running.waits_beside_text(*((0.5, 0.2) if quick else (30.0, 1.0)))
    yield from _idle(dataset, seconds=1.0 if quick else 20.0)


def _http(dataset: Dataset, seconds: float) -> Iterator[Figure]:
    # As lists where they can be: a client that wants speed does not repeat the names.
    rows = [
        [record["features"].get(f.name) for f in dataset.task.features] for record in dataset.test
    ]
    instances = [
        row[0] if isinstance(row[0], dict | list) and len(row) == 1 else row for row in rows
    ]
    one, personal, batch = (
        json.dumps(
            {"instances": [*itertools.islice(itertools.cycle(instances), n)]} | more
        ).encode()
        for n, more in ((1, {}), (1, {"personal": True}), (BATCH, {}))
    )

    async def in_turns(peer: HostPort) -> list[float]:
        """Medians over alternating rounds, so that a drift in speed hits all alike."""
        helper = HelperProcess(floors.serve_constant)
        try:
            loads = [(where, one) for where in (*await helper.receive(), peer)]
            loads += [(peer, personal), (peer, batch)]
            rounds = [
                [await requests_per_second(where, body, seconds / ROUNDS) for where, body in loads]
                for _ in range(ROUNDS)
            ]
        finally:
            helper.stop()
        return [statistics.median(rates) for rates in zip(*rounds, strict=True)]

    with daemon(dataset.task, dataset.train[:100]) as peer:
        floor, low_level, single, corrected, batches = run_loop(in_turns(peer.http))
    yield Figure("floor_requests_per_second", floor)
    yield Figure("low_level_floor_requests_per_second", low_level)
    shares = f"{single / floor:.2f} x the floor, {single / low_level:.2f} x the low-level one"
    yield Figure("predictions_per_second", single, shares)
    yield Figure("personal_predictions_per_second", corrected, f"{corrected / single:.2f} x single")
    batched = BATCH * batches
    yield Figure("batched_predictions_per_second", batched, f"{batched / single:.1f} x single")


def _idle(dataset: Dataset, seconds: float) -> Iterator[Figure]:
    """Idle means that nobody queries it. It learns with one other daemon, once a second."""
    floor = min(import_seconds() for _ in range(3))
    yield Figure("floor_import_seconds", floor)
    with (
        daemon(dataset.task, dataset.train[:9], "--key-file=key") as seed,
        daemon(dataset.task, dataset.train[-1:], "--key-file=key", f"--join={seed.gossip}") as peer,
    ):
        start = min(seed.start_seconds, peer.start_seconds)
        yield Figure("daemon_start_seconds", start, f"{start / floor:.1f} x the floor")
        time.sleep(seconds / 2)
        before = sum(peer.process.cpu_times()[:2])
        time.sleep(seconds)
        yield Figure(
            "daemon_cpu_percent", (sum(peer.process.cpu_times()[:2]) - before) / seconds * 100
        )
        yield Figure("daemon_resident_mib", peer.process.memory_info().rss / 2**20)
