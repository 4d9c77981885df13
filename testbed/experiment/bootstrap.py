"""Whom each peer of an experiment knows when it starts, or is told to send to."""

import functools
from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.node import Node
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.protocol.per_peer import Indices
from gossip_learning.protocol.wire.address import Address
from gossip_learning.testbed.experiment.settings import Experiment

# Jitter lets the peers' counts of cycles drift apart, so several rings are in use at once.
RINGS_KEPT = 64


class Bootstrap:
    def __init__(self, experiment: Experiment, peers: int, generator: np.random.Generator) -> None:
        self._topology = experiment.topology
        count = 0 if self._topology else experiment.acquainted(peers)
        known = min(VIEW_SIZE, max(count - 1, 0))
        # Adding 1, 2, 3, ... to sorted draws makes them distinct.
        draws = np.sort(generator.integers(max(count - known, 1), size=(count, known)))
        steps = generator.permuted(draws + np.arange(1, known + 1), axis=1)
        # A random view for each of the first peers.
        self.views = (np.arange(count)[:, None] + steps) % max(count, 1)
        self._has_seed = (np.arange(peers) >= count) | experiment.unreachable_peers(peers)

    def known_to(self, peer: int) -> list[int]:
        if self._topology:
            return self._topology.of(peer)
        return self.views[peer].tolist() if peer < len(self.views) else []

    def seeds_of(self, peer: int) -> list[int]:
        return [0] if peer and self._has_seed[peer] and not self._topology else []

    def connect(self, node: Node, peer: int, addresses: Sequence[Address], now: float) -> None:
        node.overlay.claim(addresses[peer])
        node.overlay.introduce([addresses[other] for other in self.known_to(peer)], int(now * 1000))
        if seeds := self.seeds_of(peer):
            node.overlay.set_seeds([addresses[seed] for seed in seeds])


class Matchings:
    """The paper's perfect matching: in each cycle the peers send around a fresh random ring."""

    def __init__(self, experiment: Experiment, peers: int) -> None:
        self._experiment, self._peers = experiment, peers
        self.successors = functools.lru_cache(RINGS_KEPT)(self._successors)

    def targets(self, senders: Indices, cycles: Indices) -> Indices:
        targets = np.empty_like(senders)
        for cycle in np.unique(cycles).tolist():
            targets[cycles == cycle] = self.successors(cycle)[senders[cycles == cycle]]
        return targets

    def _successors(self, cycle: int) -> Indices:
        ring = self._experiment.generator(f"matching {cycle}").permutation(self._peers)
        successors = np.empty_like(ring)
        successors[ring] = np.roll(ring, -1)
        return successors
