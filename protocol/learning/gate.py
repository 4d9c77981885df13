"""Which received models a peer merges, and how much of each it believes.

A model is judged by how far it lies from the peer's own. One that a single record could have moved
there always passes, so a rare class is learned like any other. Beyond that the radius follows the
nearest third of the latest arrivals, refused ones included: a minority cannot widen it, and a peer
that the swarm has left behind soon opens up. What a sender claims of its model counts within
bounds, and the less the further away the model is.

The constants hold for every data set.
"""

import numpy as np

from gossip_learning.protocol.learning import distance, standing
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.model import Flags, Floats, Indices, Slice, per_peer
from gossip_learning.protocol.learning.standing import MASS

# The radius is SLACK times the NEAREST-th smallest of the last HISTORY distances, or else 1.
HISTORY = 16
NEAREST = 5
SLACK = 3.0
# A peer that starts asks for models until it has seen so many: enough for a history that is free of
# its first steps. Meanwhile it learns twice as fast, which makes up for a swarm's slow birth.
LESSONS = 22
# A model outside the radius is pulled in to it. At this many times the radius it is refused.
REFUSAL = 2.0
# Many records can move a model further than one. The square root of the ratio of the masses widens
# the radius for weights and velocity, up to this.
MAX_WIDENING = 3.0
# A mass counts as at most MAX_PULL / distance times the other model's, and at most MAX_SAY times.
MAX_PULL = 8.0
MAX_SAY = 64.0


class Gate:
    """For one slice, with a row for each peer."""

    def __init__(self, layout: Layout, index: int, size: int) -> None:
        self._ruler = distance.Ruler(layout.spans[index], layout.rules[index])
        # A newcomer knows only what no honest model looks like.
        self._history = np.empty((size, distance.MEASURES, HISTORY), np.float32)
        self._history[:] = self._ruler.widest[:, None] / SLACK
        self._arrivals = np.zeros(size, np.intp)

    def trust_own_model(self, peer: int) -> None:
        """For a peer that comes back with a swarm's model."""
        self._history[peer] = 0.0

    def admit(
        self, peers: Indices, received: Slice, own: Slice, is_first: Flags, saw_birth: Flags
    ) -> tuple[Flags, Slice, Slice]:
        """Whether each of `peers`, named once, takes its model; and the two models to merge."""
        claimed, known = received.standing, own.standing
        assert claimed is not None
        assert known is not None
        distances = self._ruler.between(received, own)
        furthest, weights = distances.max(axis=1), received.weights
        excess = furthest
        if furthest.max() > 1:
            excess = (distances / self._radii(peers, claimed, known)).max(axis=1)
            cut = per_peer(1 - 1 / np.maximum(excess, 1), weights)
            weights = weights + cut * (own.weights - weights)
        self._history[peers, :, self._arrivals[peers] % HISTORY] = distances
        self._arrivals[peers] += 1
        say = MAX_PULL / (furthest * ~is_first).clip(MAX_PULL / MAX_SAY, MAX_PULL)
        claimed, known = standing.believed(claimed, known, say, is_first, saw_birth)
        believed = Slice(received.age, weights, received.scaling, claimed)
        return excess < REFUSAL, believed, Slice(own.age, own.weights, own.scaling, known)

    def _radii(self, peers: Indices, claimed: Floats, known: Floats) -> Floats:
        least = np.ones((len(peers), distance.MEASURES))
        widening = np.sqrt(claimed[:, MASS] / np.maximum(known[:, MASS], 1))
        least[:, distance.LENGTHS] = widening.clip(1, MAX_WIDENING)[:, None]
        radii: Floats = np.maximum(SLACK * np.sort(self._history[peers])[..., NEAREST - 1], least)
        return radii
