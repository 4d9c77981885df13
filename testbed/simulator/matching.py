"""The paper's perfect matching: in each cycle the peers send around a fresh random ring."""

import functools

import numpy as np

from gossip_learning.protocol.per_peer import Indices
from gossip_learning.testbed.experiment.settings import Experiment

# Jitter lets the peers' counts of cycles drift apart, so several rings are in use at once.
RINGS_KEPT = 64


class Matchings:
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
