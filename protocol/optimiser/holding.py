"""What a peer holds of one slice: it averages arrivals in, and gives half away in each round.

Both keep the swarm's sum of mass times weights, and that is why the masks cancel.
"""

import numpy as np

from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.gate import Gate, Honest, distances, flatness
from gossip_learning.protocol.optimiser.layout import Share
from gossip_learning.protocol.per_peer import (
    Floats,
    PerPeer,
    State,
    along,
    among,
    any_of,
    inner,
    is_not,
    maximum,
    minimum,
    where,
)

# A running mean moves this share of the way in each round.
RATE = 0.04
# A peer that hears less than this share of the usual models may be just faster than the others.
LEAST_DELIVERY = 0.4
# A peer with ten times the others' period sends this mass. No claim counts for more.
MAX_MASS = 5.0
# Predictions use a mean of the arrivals, over this share of the steps so far.
AVERAGED = 0.25
# A newcomer takes over a model at once only if its parameters have moved about this far at most.
WIDEST = 10.0


class Holding(State):
    def __init__(self, first: Share) -> None:
        self._first = first.weights[0].tobytes()  # as bytes, so that the testbed keeps one copy
        self._gate = Gate(measures=6)
        # The peer's own share, and this round's message.
        self.own = self.sent = first
        # The own share as it would be without the peer's steps: a mixture of the latest arrivals.
        self.heard = first
        # Longer means of the arrivals, for predictions and for the estimated error.
        self.position: Floats = first.weights[0]
        self.loss: PerPeer = first.loss
        # The arrivals so far, the latest one's share of those means, and the arrivals in a round.
        self.arrivals: PerPeer = 0
        self._latest: PerPeer = 1.0
        self._delivery: PerPeer = 1.0
        self._mark: PerPeer = 0.0

    @property
    def delivery(self) -> PerPeer:
        """The share of messages that get through, judged by how many arrive here."""
        return minimum(maximum(self._delivery, LEAST_DELIVERY), 1.0)

    @np.errstate(over="ignore", invalid="ignore")
    def screen(self, received: Share, honest: Honest) -> tuple[PerPeer, PerPeer]:
        """Merges it unless it is implausible or stale. Returns: was it taken, was it refused?"""
        heard, own, first = self.heard, self.own, np.frombuffer(self._first, np.float32)
        apart = received.weights - heard.weights
        # A newcomer has nothing to judge by, and allows for the steps that it has missed.
        if any_of(is_young := own.age < schedule.YOUNG):
            is_near = inner(apart, apart, 2) < WIDEST**2 * len(first)
            missed = 1 + (is_young & is_near) * maximum(received.age - own.age, 0)
            honest = Honest(honest.step * missed, honest.mask * missed)
        found = distances(apart, self.position - first, self._latest, honest)
        flat = flatness(received.weights[..., 1, :], honest)
        staleness = _staleness(received.age, own.age)
        is_taken = self._gate.admits([*found, flat, staleness]) & (received.age > 0)
        # A copy of the last arrival would count its step and its mask twice.
        mark = received.mass + received.maturity + received.loss
        is_taken, self._mark = is_taken & (mark != self._mark), mark
        if any_of(is_taken):
            takes_over = is_young & ((own.age == 0) | (_staleness(own.age, received.age) > 1))
            peer, *rest = among(is_taken, self, own, heard, received, found[0], takes_over)
            peer._merge(*rest)
        # A stale model's sender has been away, and a near miss may be chance. Neither is blamed.
        is_far = bool(any_of(is_not(is_taken))) and np.max([*found, flat], axis=0) > 2
        return is_taken, is_not(is_taken) & is_far & (staleness < 0.5)

    def give(self, whole: Share, weights: Floats, loss: PerPeer, has_view: PerPeer) -> None:
        """Sends half of `whole`, but with these `weights` and `loss`, and keeps the other half."""
        self._delivery *= 1 - RATE
        delivery = self.delivery
        # The mass that is lost on the way is made up for, and drawn gently towards 1.
        mass = whole.mass ** (1 - RATE) / (1 + delivery)
        self.sent = sent = Share(whole.age, weights, mass, whole.maturity, loss)
        # It keeps the opposite of as much of the mask as is likely to arrive.
        kept = _towards(whole.weights, weights, -delivery)
        self.own = Share(whole.age, kept, mass, whole.maturity, 2 * whole.loss - loss)
        # With nobody to send to, the message goes to whoever asks next.
        if any_of(is_unseen := is_not(has_view)):
            peer, sent = among(is_unseen, self, sent)
            peer.heard = sent

    def _merge(
        self, own: Share, heard: Share, received: Share, distance: PerPeer, takes_over: PerPeer
    ) -> None:
        mass = own.mass + minimum(received.mass, MAX_MASS)
        share = where(takes_over, 1.0, 1 - own.mass / mass)
        theirs = minimum(received.maturity, schedule.REST)
        theirs = schedule.disturbed(theirs, own.maturity, distance * is_not(takes_over))
        maturity = own.maturity + share * (theirs - own.maturity)
        age, loss = maximum(own.age, received.age), maximum(minimum(received.loss, 1e6), -1e6)

        def merged(ours: Share, mass: PerPeer) -> Share:
            weights = _towards(ours.weights, received.weights, share)
            return Share(age, weights, mass, maturity, ours.loss + share * (loss - ours.loss))

        self.own, self.heard = merged(own, mass), merged(heard, mass / 2)
        self._delivery += RATE
        self.arrivals = arrivals = where(takes_over, 0, self.arrivals) + 1
        # The means shorten as the steps fade. A young swarm's first arrivals are mostly mask.
        window = AVERAGED * minimum(maturity * schedule.activity(maturity), 2 * arrivals)
        least = where(maturity < schedule.YOUNG, AVERAGED * schedule.YOUNG, minimum(arrivals, 2))
        self._latest = latest = 1 / maximum(window, least)
        self.position = _towards(self.position, received.weights[..., 0, :], latest)
        self.loss += latest * (loss - self.loss)


def _towards(start: Floats, end: Floats, share: PerPeer) -> Floats:
    moved = end - start
    moved *= along(share, moved)
    moved += start
    return moved


def _staleness(age: PerPeer, current: PerPeer) -> PerPeer:
    """Above 1, a model has had hardly half of the steps."""
    return 2 * maximum(current - age, 0) / (current + schedule.YOUNG)
