"""What a peer holds of each slice: it averages arrivals in, and gives half away in each round.

Both keep the swarm's sum of mass times weights, and that is why the masks cancel.
Here a row is one slice of one peer; see `FlatLayout.places`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.descent import scaled, towards
from gossip_learning.protocol.optimiser.gate import Gate, Honest, distances, flatness
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.per_peer import (
    Flags,
    Floats,
    Indices,
    Integers,
    greater,
    lesser,
    only,
    stacked,
)

# A running mean moves this share of the way in each round.
RATE = 0.04
# A peer that hears less than this share of the usual models may be just faster than the others.
LEAST_DELIVERY = 0.4
# A peer with ten times the others' period sends this mass. No claim counts for more.
MAX_MASS = 5.0
# Predictions use a mean of the arrivals, over this share of the steps so far, or in haste half.
AVERAGED = 0.25
# A newcomer takes over a model at once only if its parameters have moved about this far at most.
WIDEST = 10.0


class Verdict(NamedTuple):
    is_taken: Flags
    is_refused: Flags
    # Whether it shows that the two peers do not have the same model.
    differs: Flags


class Holding:
    def __init__(self, slices: Sequence[Share], peers: int) -> None:
        first, count = stacked(slices), peers * len(slices)
        self._first, self.gate = first.weights[:, 0], Gate(count, measures=6)
        each = np.arange(count) % len(slices)
        # The peer's own share, and this round's message.
        self.own, self.sent = first[each], first[each]
        # The own share as it would be without the peer's steps: a mixture of the latest arrivals.
        self.heard = first[each]
        # Longer means of the arrivals, for predictions and for the estimated error.
        self.position, self.loss = self._first[each], first.loss[each]
        # The arrivals so far, the latest one's share of those means, and the arrivals in a round.
        self.arrivals, self._latest, self._delivery = np.zeros(count), *np.ones((2, count))
        self._mark, self.haste = np.zeros((2, count))

    def delivery(self, rows: Indices) -> Floats:
        """The share of messages that get through, judged by how many arrive here."""
        return lesser(greater(self._delivery[rows], LEAST_DELIVERY), 1.0)

    @np.errstate(over="ignore", invalid="ignore")
    def screen(self, rows: Indices, received: Share, honest: Honest) -> Verdict:
        """Merges it unless it is implausible or stale."""
        age, apart = self.own.age[rows], received.weights - self.heard.weights.take(rows, 0)
        # A newcomer has nothing to judge by, and allows for the steps that it has missed.
        takes_over = is_young = age < schedule.YOUNG
        if only(is_young, rows):
            flat = apart.reshape(*rows.shape, -1)
            is_near = np.vecdot(flat, flat) < WIDEST**2 * apart.shape[-1]
            missed = 1 + (is_young & is_near) * greater(received.age - age, 0)
            honest = Honest(honest.step * missed, honest.mask * missed)
            takes_over = is_young & ((age == 0) | (_staleness(age, received.age) > 1))
        learned = self.position.take(rows, 0) - self._first[rows % len(self._first)]
        found = distances(apart, learned, self._latest[rows], honest)
        found.append(flatness(received.weights[..., 1, :], honest))
        staleness = _staleness(received.age, age)
        is_admitted = self.gate.admits(rows, [*found, staleness])
        # A copy of the last arrival would count its step and its mask twice.
        mark = received.mass + received.maturity + received.loss
        is_taken = is_admitted & (self._mark[rows] != mark) & (received.age > 0)
        self._mark[rows] = mark
        if taken := only(is_taken, rows, apart, received, found[0], takes_over):
            self._merge(*taken)
        # A stale model's sender has been away, and a near miss may be chance. Neither is blamed.
        if only(is_refused := ~is_taken, rows):
            is_refused &= (np.max(found, axis=0) > 2) & (staleness < 0.5)
        return Verdict(is_taken, is_refused, ~is_admitted | (received.age != age))

    def give(self, rows: Indices, weights: Floats, sent: Floats, mask: Floats) -> None:
        """Sends half of the own share, which has now these `weights`, and keeps the other half.

        The message has the weights `sent`, and this `mask` on its loss.
        """
        self._delivery[rows] *= 1 - RATE
        own, message, delivery = self.own, self.sent, self.delivery(rows)
        message.age[rows], message.maturity[rows] = own.age[rows], own.maturity[rows]
        # The mass that is lost on the way is made up for, and drawn gently towards 1.
        message.mass[rows] = own.mass[rows] = own.mass[rows] ** (1 - RATE) / (1 + delivery)
        # It keeps the opposite of as much of the mask as is likely to arrive.
        message.weights[rows], own.weights[rows] = sent, towards(weights, sent, -delivery)
        message.loss[rows], own.loss[rows] = own.loss[rows] + mask, own.loss[rows] - mask

    def _merge(
        self, rows: Indices, apart: Floats, received: Share, distance: Floats, takes_over: Flags
    ) -> None:
        own, heard, goes_on = self.own, self.heard, ~takes_over
        mass = own.mass[rows] + lesser(received.mass, MAX_MASS)
        share, arrivals = 1 - own.mass[rows] / mass * goes_on, self.arrivals[rows] * goes_on + 1
        ours, theirs = own.maturity[rows], lesser(received.maturity, schedule.REST)
        maturity = ours + share * (schedule.disturbed(theirs, ours, distance * goes_on) - ours)
        own.age[rows] = heard.age[rows] = np.maximum(own.age[rows], received.age)
        own.maturity[rows] = heard.maturity[rows] = maturity
        own.mass[rows], heard.mass[rows] = mass, mass / 2
        own.weights[rows] = towards(own.weights.take(rows, 0), received.weights, share)
        heard.weights[rows] += scaled(apart, share)
        self._delivery[rows], self.arrivals[rows] = self._delivery[rows] + RATE, arrivals
        # The means shorten as the steps fade. A young swarm's first arrivals are mostly mask.
        window = AVERAGED * lesser(maturity * schedule.activity(maturity), 2 * arrivals)
        window = window / (1 + self.haste[rows])
        least = lesser(arrivals, 2)
        least += (AVERAGED * schedule.YOUNG - least) * (maturity < schedule.YOUNG)
        self._latest[rows] = latest = 1 / greater(window, least)
        position = self.position.take(rows, 0)
        self.position[rows] = towards(position, received.weights[..., 0, :], latest)
        loss = greater(lesser(received.loss, 1e6), -1e6)
        for means, rate in (own.loss, share), (heard.loss, share), (self.loss, latest):
            means[rows] += rate * (loss - means[rows])


def _staleness(age: Integers, current: Integers) -> Floats:
    """Above 1, a model has had hardly half of the steps."""
    missed: Integers = current - age
    return 2 * missed / (current + schedule.YOUNG)
