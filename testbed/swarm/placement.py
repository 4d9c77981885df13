"""Which machine, and which of its processes, hosts each peer."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.experiment.limits import MAX_WORKERS
from gossip_learning.testbed.swarm.machine import Machine

SPARE_FILES = 64
# An address has about 28,000 ephemeral ports. On loopback, each worker can have its own address.
MAX_PEERS_PER_ADDRESS = 20_000
# Below this many datagrams a cycle, a further process costs more to start than it saves.
DATAGRAMS_PER_WORKER = 300


class Placement(NamedTuple):
    machine: Machine
    numbers: range
    # Those numbers again, for each worker process.
    workers: list[range]


def place(
    machines: Sequence[Machine], peers: int, datagrams_each: int, workers: int | None
) -> list[Placement]:
    """Equal parts, in order. With fewer peers than machines, the last machines get none."""
    parts = _split(range(peers), min(len(machines), peers))
    return [
        Placement(machine, part, _split(part, _count(machine, len(part), datagrams_each, workers)))
        for machine, part in zip(machines, parts, strict=False)
    ]


def _split(numbers: range, count: int) -> list[range]:
    edges = (len(numbers) * n // count for n in range(count + 1))
    return [numbers[start:end] for start, end in pairwise(edges)]


def _count(machine: Machine, peers: int, datagrams_each: int, asked: int | None) -> int:
    if machine.ip and peers > MAX_PEERS_PER_ADDRESS:
        raise InputError(
            f"{machine.name} would host {peers} peers, and has ports for {MAX_PEERS_PER_ADDRESS}; "
            "add hosts, or lower --peers"
        )
    limit = machine.capacity.open_files
    room = min(limit - SPARE_FILES, MAX_PEERS_PER_ADDRESS)
    needed = math.ceil(peers / max(room, 1))
    if needed > (asked or MAX_WORKERS):
        raise InputError(
            f"{peers} peers need {needed} processes on {machine.name}, as each may open {limit} "
            "files; raise --workers or `ulimit -Hn`, or lower --peers"
        )
    useful = min(machine.capacity.cores, math.ceil(peers * datagrams_each / DATAGRAMS_PER_WORKER))
    return min(asked or max(needed, useful), peers)
