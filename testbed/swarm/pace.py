"""Chooses a period that the slowest machine can hold."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from gossip_learning.testbed.swarm.host import Host

# Too few peers would learn in smaller batches, and so more slowly, than a worker's.
TRIAL_PEERS = 256
TRIAL_CYCLES = 4
# The trial's few peers stay in the processor's caches, and a swarm's do not.
COLD_FACTOR = 1.4
# CPU seconds for each datagram that the trial leaves out: sockets and encryption, and the faults.
SOCKET_SECONDS = 60e-6
FAULT_SECONDS = 50e-6
# In the first cycle a lone seed answers every peer, which adds this share of the swarm's work.
SEED_SHARE = 0.8
# The rest is for evaluation, bursts and other programs.
LOAD = 0.7
MIN_PERIOD = 0.05


async def choose_period(
    dataset: Dataset,
    experiment: Experiment,
    hosts: Sequence[Host],
    plugins: Sequence[Plugin],
    has_faults: bool,
) -> float:
    """Each machine times a few simulated peers, which hold records of its own share."""
    trials = (h.machine.call(_cost_of_a_peer, _sample(dataset, h.numbers), plugins) for h in hosts)
    costs = await asyncio.gather(*trials)
    peers, busiest = len(dataset.shares), 0.0
    has_seed = experiment.acquainted(peers) < peers
    loads: defaultdict[str, float] = defaultdict(float)
    for host, (seconds, datagrams) in zip(hosts, costs, strict=True):
        numbers, capacity = host.numbers, host.machine.capacity
        # Receiving is over half the work, and a dropped datagram is spared it.
        each = (seconds * COLD_FACTOR + datagrams * SOCKET_SECONDS) * (1 - experiment.drop / 2)
        as_seed = SEED_SHARE * peers * (has_seed and 0 in numbers)
        busiest = max(busiest, each * (len(numbers) / len(host.workers) + as_seed))
        work = len(numbers) * (each + datagrams * FAULT_SECONDS * has_faults)
        loads[capacity.hardware] += work / capacity.hardware_cores
    return max(float(f"{max(busiest, *loads.values()) / LOAD:.2g}"), MIN_PERIOD)


def _sample(dataset: Dataset, numbers: range) -> Dataset:
    """At least two peers, since one alone would send nothing."""
    shares = dataset.shares[numbers.start : min(numbers.stop, numbers.start + TRIAL_PEERS)]
    return Dataset(dataset.task, list(islice(cycle(shares), max(len(shares), 2))), test=[])


def _cost_of_a_peer(sample: Dataset, plugins: Sequence[Plugin]) -> tuple[float, float]:
    """Its CPU seconds and datagrams in a cycle."""
    for plugin in plugins:
        load_plugin(plugin)
    trial, peers = NodeSimulation(sample, Experiment(cycles=None)), len(sample.shares)
    trial.population.trainers.go_first(np.arange(peers))  # the steady state is what counts
    trial.run_until(TRIAL_CYCLES)
    started = time.thread_time()
    trial.run_until(2 * TRIAL_CYCLES)
    seconds = (time.thread_time() - started) / TRIAL_CYCLES
    datagrams = sum(node.counters.sent for node in trial.nodes) / (2 * TRIAL_CYCLES)
    return seconds / peers, datagrams / peers
