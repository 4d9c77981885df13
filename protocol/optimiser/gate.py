"""Which received models a peer merges.

A model is judged by how far it lies from those that the peer has lately heard. One that an honest
step and its mask could have moved there always passes, so a rare class is learned like any other.
Beyond that, the radius follows the nearest third of the latest arrivals, refused ones included: a
minority cannot widen it, and a peer that the swarm has left behind soon opens up.
"""

import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Floats, Indices, greater, lesser, only

# So many arrivals' distances are remembered.
HISTORY = 16
# A radius is this many times what is usual: an honest step with its mask, or the nearest third.
SLACK = 5.0
# So many standard deviations are more than a mask does by chance.
CHANCE = 3.25


class Honest(NamedTuple):
    """What one honest peer may add to a velocity."""

    # A step's length, and its mask's deviation in each parameter.
    step: Floats
    mask: Floats


def distances(apart: Floats, learned: Floats, latest: Floats, honest: Honest) -> list[Floats]:
    """For a position and a velocity that lie so far `apart` from the usual ones. Up to 1 is honest.

    A mask is large, and a lie could hide in it. But a mask points anywhere, and so hardly along
    what has been `learned`, except that the `latest` arrival makes up a share of that.
    """
    root, size = math.sqrt(apart.shape[-1]), np.vecdot(learned, learned) ** 0.5 + 1e-20
    squares, products = np.vecdot(apart, apart).T, np.vecdot(apart, learned[..., None, :]).T
    by_chance, found = CHANCE / root + latest * squares[0] ** 0.5 / size / 2, []
    # A position strays twice as far as a velocity.
    for part, strays in enumerate([2, 1]):
        step, mask = strays * honest.step, strays * root * honest.mask
        length, shift = squares[part] ** 0.5, abs(products[part]) / size
        across = greater(squares[part] - shift**2, mask**2) ** 0.5
        found.append(length / (SLACK * (step + mask)))
        found.append(shift / (step + by_chance * lesser(length, across)))
    return found


def flatness(velocity: Floats, honest: Honest) -> Floats:
    """Above 1, a velocity that should be mostly mask has moved every weight by the same amount.

    Of normal numbers, the mean size over the root mean square is 0.8, give or take 0.21 / root.
    """
    root = math.sqrt(velocity.shape[-1])
    length = np.vecdot(velocity, velocity) ** 0.5 + 1e-20
    excess: Floats = np.vecdot(velocity, np.sign(velocity)) / length - 0.8 * root
    is_mostly_mask = honest.mask * (root / 2) > honest.step
    return excess / (0.21 * CHANCE) * is_mostly_mask


class Gate:
    def __init__(self, peers: int, measures: int) -> None:
        # A ring for each peer, and the place in it that is written next.
        self._history = np.zeros((peers, HISTORY, measures), np.float32)
        self._next = np.zeros(peers, np.intp)

    def note_agreement(self, rows: Indices) -> None:
        """It counts as a near arrival. Or in a quiet swarm, a liar's would be the only ones."""
        places = self._next[rows]
        self._history[rows, places], self._next[rows] = 0, (places + 1) % HISTORY

    def admits(self, rows: Indices, measures: list[Floats]) -> Flags:
        is_near: Flags = reduce(operator.and_, [each <= 1 for each in measures])
        latest, places = np.array(measures).T, self._next[rows]
        if only(~is_near, rows):
            usual = np.sort(self._history.take(rows, 0).mT)[..., HISTORY // 3 - 1]
            is_near = (np.maximum(SLACK * usual, 1) >= latest).all(axis=-1)
        self._history[rows, places], self._next[rows] = latest, (places + 1) % HISTORY
        return is_near
