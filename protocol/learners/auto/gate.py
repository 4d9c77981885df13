"""Which received models a peer merges, and how much of each it believes.

A model is judged by how far it lies from the peer's own. One that a single record could have moved
there always passes, so a rare class is learned like any other. Beyond that the radius follows the
nearest third of the latest arrivals, refused ones included: a minority cannot widen it, and a peer
that the swarm has left behind soon opens up. What a sender claims of its model counts within
bounds, and the less the further away the model is.
"""

from functools import reduce

import numpy as np

from gossip_learning.protocol.learners.auto import weighting
from gossip_learning.protocol.learners.auto.distance import Distance
from gossip_learning.protocol.learners.auto.model import AutoSlice
from gossip_learning.protocol.learners.interface import Models
from gossip_learning.protocol.per_peer import (
    PerPeer,
    along,
    any_of,
    is_not,
    maximum,
    minimum,
    separate,
    with_row,
)

# The radius is SLACK times the NEAREST-th smallest of the last HISTORY distances, or else 1.
HISTORY = 16
NEAREST = 5
SLACK = 3.0
# A peer that starts asks for models until it has seen so many: enough for a history that is free of
# its first steps. Meanwhile it learns twice as fast, which makes up for a swarm's slow start.
FIRST_MODELS = 22
# A model outside the radius is pulled in to it. At this many times the radius it is refused.
REFUSAL = 2.0
# Many records can move a model further than one. The square root of the ratio of the masses widens
# the radius for weights and velocity, up to this.
MAX_WIDENING = 3.0
# One mass counts as at most MAX_PULL / distance times the other, and at most MAX_MASS_RATIO times.
MAX_PULL = 8.0
MAX_MASS_RATIO = 64.0


class GatedModels(Models[AutoSlice]):
    """A received model is merged with the peer's own, not with the one received before it."""

    def __init__(self, first: AutoSlice, distance: Distance) -> None:
        self._distance = distance
        # The latest distances, by (arrival, measure). They start so that the radii are the widest.
        self._history = (np.tile(distance.widest, (HISTORY, 1)) / SLACK).astype(np.float32)
        self._arrivals = 0
        super().__init__(first)

    @property
    def freshest(self) -> AutoSlice:
        return self._freshest.weighted(self._weighting)

    def restore(self, model: AutoSlice, is_shared: bool) -> None:
        self.keep(model, model, None)
        if is_shared:
            self._history = np.zeros_like(self._history)

    def screen(
        self, received: AutoSlice, is_first: PerPeer, saw_start: PerPeer
    ) -> tuple[PerPeer, AutoSlice, AutoSlice]:
        own, known, weights = self._last, self._weighting, received.weights
        distances, history = self._distance.between(received, own), self._history
        excess = furthest = reduce(maximum, distances)
        if any_of(furthest > 1):
            radii = SLACK * np.sort(history.mT)[..., NEAREST - 1]
            widening = (received.weighting.mass / maximum(known.mass, 1.0)) ** 0.5
            least = minimum(maximum(widening, 1.0), MAX_WIDENING)
            limits = map(maximum, separate(radii), (least, least, 1.0, 1.0))
            excess = reduce(
                maximum, [d / limit for d, limit in zip(distances, limits, strict=True)]
            )
            weights = weights + along(1 - 1 / maximum(excess, 1.0), weights) * (
                own.weights - weights
            )
        self._history = with_row(history, self._arrivals % HISTORY, distances)
        self._arrivals += 1
        away = minimum(maximum(furthest * is_not(is_first), MAX_PULL / MAX_MASS_RATIO), MAX_PULL)
        claimed, known = weighting.believed(
            received.weighting, known, MAX_PULL / away, is_first, saw_start
        )
        believed = AutoSlice(received.age, weights, received.scaling, claimed)
        return (excess < REFUSAL) & (received.age > 0), believed, own.weighted(known)

    def keep(self, created: AutoSlice, kept: AutoSlice, received: AutoSlice | None) -> None:
        # The weighting is held apart, because each send changes it and nothing else.
        self._weighting: weighting.Weighting = created.weighting
        self._freshest = created.weighted(None)
        self._last = (created if received is None else kept).weighted(None)

    def outgoing(self) -> AutoSlice:
        return self._freshest.weighted(self._weighting.halved())

    def on_sent(self) -> None:
        self._weighting = self._weighting.halved()
