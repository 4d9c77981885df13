"""Chooses how many processes a swarm needs, and a period that the machine can hold."""

import math
import time
from dataclasses import replace

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from gossip_learning.testbed.system.limits import MAX_WORKERS, cores, raise_open_file_limit

SPARE_FILES = 64
# Each worker has one loopback address, and an address has about 28,000 ephemeral ports.
MAX_PEERS_PER_WORKER = 20_000
# Below this many datagrams a cycle, a further process costs more to start than it saves.
DATAGRAMS_PER_WORKER = 300
# Too few peers would learn in smaller batches, and so more slowly, than a worker's.
TRIAL_PEERS = 256
TRIAL_CYCLES = 4
# The trial's few peers stay in the processor's caches, and a swarm's do not.
COLD_FACTOR = 1.4
# CPU seconds for each datagram that the trial leaves out: sockets and encryption, and the proxy.
SOCKET_SECONDS = 60e-6
PROXY_SECONDS = 50e-6
# In the first cycle a lone seed answers every peer, which adds this share of the swarm's work.
SEED_SHARE = 0.8
# The rest is for evaluation, bursts and other programs.
LOAD = 0.7
MIN_PERIOD = 0.05


def worker_count(peers: int, datagrams_each: int, asked: int | None) -> int:
    limit = raise_open_file_limit()
    room = min(limit - SPARE_FILES, MAX_PEERS_PER_WORKER)
    needed = math.ceil(peers / max(room, 1))
    if needed > (asked or MAX_WORKERS):
        raise InputError(
            f"{peers} peers need {needed} processes, as each may open {limit} files; "
            "raise --workers or `ulimit -Hn`, or lower --peers"
        )
    useful = min(cores(), math.ceil(peers * datagrams_each / DATAGRAMS_PER_WORKER))
    return min(asked or max(needed, useful), peers)


def _cost_of_a_cycle(dataset: Dataset) -> tuple[float, float]:
    """CPU seconds and datagrams: measured on a few simulated peers, and scaled up."""
    shares = dataset.shares[:TRIAL_PEERS]
    trial = NodeSimulation(replace(dataset, shares=shares), Experiment(cycles=None))
    trial.population.trainers.go_first(np.arange(len(shares)))  # the steady state is what counts
    trial.run_until(TRIAL_CYCLES)
    started = time.thread_time()
    trial.run_until(2 * TRIAL_CYCLES)
    seconds = (time.thread_time() - started) / TRIAL_CYCLES
    datagrams = sum(node.counters.sent for node in trial.nodes) / (2 * TRIAL_CYCLES)
    scale = len(dataset.shares) / len(shares)
    return seconds * scale, datagrams * scale


def choose_period(dataset: Dataset, experiment: Experiment, workers: int, proxied: bool) -> float:
    seconds, datagrams = _cost_of_a_cycle(dataset)
    # Receiving is over half the work, and a dropped datagram is spared it.
    peers_work = (seconds * COLD_FACTOR + datagrams * SOCKET_SECONDS) * (1 - experiment.drop / 2)
    proxy_work = datagrams * PROXY_SECONDS * proxied
    has_seed = experiment.acquainted(len(dataset.shares)) < len(dataset.shares)
    first_worker = peers_work * (1 / workers + SEED_SHARE * has_seed)
    busiest = max(first_worker, proxy_work, (peers_work + proxy_work) / cores())
    return max(float(f"{busiest / LOAD:.2g}"), MIN_PERIOD)
