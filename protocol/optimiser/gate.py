"""Which received models a peer merges.

A model is judged by how far it lies from those that the peer has lately heard. One that an honest
step and its mask could have moved there always passes, so a rare class is learned like any other.
Beyond that, the radius follows the nearest third of the latest arrivals, refused ones included: a
minority cannot widen it, and a peer that the swarm has left behind soon opens up.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.per_peer import (
    Floats,
    PerPeer,
    State,
    any_of,
    inner,
    maximum,
    minimum,
    plain,
    separate,
    with_row,
)

# So many arrivals' distances are remembered.
HISTORY = 16
# A radius is this many times what is usual: an honest step with its mask, or the nearest third.
SLACK = 5.0
# So many standard deviations are more than a mask does by chance.
CHANCE = 3.25


class Honest(NamedTuple):
    """What one honest peer may add to a velocity."""

    # A step's length, and its mask's deviation in each parameter.
    step: PerPeer
    mask: PerPeer


def distances(apart: Floats, learned: Floats, latest: PerPeer, honest: Honest) -> list[PerPeer]:
    """For a position and a velocity that lie so far `apart` from the usual ones. Up to 1 is honest.

    A mask is large, and a lie could hide in it. But a mask points anywhere, and so hardly along
    what has been `learned`, except that the `latest` arrival makes up a share of that.
    """
    root, size = math.sqrt(apart.shape[-1]), inner(learned, learned, 1) ** 0.5 + 1e-20
    lengths = separate(np.sqrt(np.vecdot(apart, apart)))
    shifts = separate(abs(np.vecdot(apart, learned[..., None, :])))
    by_chance, found = CHANCE / root + latest * lengths[0] / size / 2, []
    # A position strays twice as far as a velocity.
    for length, shift, steps in zip(lengths, shifts, (2, 1), strict=True):
        found.append(length / (steps * SLACK * (honest.step + honest.mask * root)))
        across = maximum(length**2 - (shift / size) ** 2, (steps * honest.mask * root) ** 2) ** 0.5
        found.append(shift / size / (steps * honest.step + by_chance * minimum(length, across)))
    return found


def flatness(velocity: Floats, honest: Honest) -> PerPeer:
    """Above 1, a velocity that should be mostly mask has moved every weight by the same amount.

    Of normal numbers, the mean size over the root mean square is 0.8, give or take 0.21 / root.
    """
    root = math.sqrt(velocity.shape[-1])
    ratio = plain(abs(velocity).sum(axis=-1)) / (inner(velocity, velocity, 1) ** 0.5 + 1e-20)
    is_mostly_mask = honest.mask * root > 2 * honest.step
    return maximum(ratio - 0.8 * root, 0.0) / (0.21 * CHANCE) * is_mostly_mask


class Gate(State):
    def __init__(self, measures: int) -> None:
        self._history: Floats = np.zeros((HISTORY, measures), np.float32)
        self._arrivals = 0

    def admits(self, measures: list[PerPeer]) -> PerPeer:
        history, excess = self._history, reduce(maximum, measures)
        if any_of(excess > 1):
            radii = separate(np.maximum(SLACK * np.sort(history.mT)[..., HISTORY // 3 - 1], 1))
            excess = reduce(maximum, (m / r for m, r in zip(measures, radii, strict=True)))
        self._history = with_row(history, self._arrivals % HISTORY, measures)
        self._arrivals += 1
        return excess <= 1
