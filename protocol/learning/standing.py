"""How much say a model has in a merge, and how far a peer's records may move it.

A slice's standing is three numbers. Its *mass* is the mean number of records at the peers that it
has lately passed; zero means unknown. Merges weigh by mass and a peer steps by its records over the
mass, so every record has about the same pull, whoever holds it.

Its *maturity* counts steps. Unlike the age, merges average it, and it never exceeds the swarm's
records. So one newcomer changes nothing, and a crowd of them makes the swarm young again.

Its *stake* is halved by each send and summed by each merge, as in push-sum. A model that others
already have then counts for less, and the swarm mixes faster.
"""

from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.model import Flags, Floats, Integers

# Maturity stops here, so an old swarm still learns and a forged one freezes nothing.
HORIZON = 250
# A received model is news, and the peer's own is not.
RECEIVED_WEIGHT = 2.0
# So that a young model cannot dilute an old one.
MATURITY_POWER = 3
# A received maturity counts as at most MAX_LEAP * (the peer's own + LEAP_LEAD).
MAX_LEAP = 1.5
LEAP_LEAD = 5
# A newcomer's first model counts as one record if it is less mature than this. Or the few records
# that went first would be copied to everyone, and leave their mark for hundreds of cycles.
NEWBORN = 8
# A peer that has just seen others without any model believes no more than this of its first.
OLDEST_AT_BIRTH = 20
# Loss drains stakes and delay distorts them, so they count at a power below 1, and have a floor.
STAKE_POWER = 0.83
MIN_STAKE = 0.1
FIRST_STAKE = 0.5
# Halving and that power keep an honest sender's stake below this.
MAX_STAKE = 1.25
# The part of the mass that each update renews. Its inverse is the most steps for one arrival.
MASS_RATE = 0.15
# Many steps in a row drift towards a peer's own records, which is right only if it has nearly all.
# So it takes its further steps by this power of its share of them, and else pushes harder instead.
NEARLY_ALL_POWER = 4
# A cycle's steps for a peer that is alone and holds all the records behind its model.
STEPS_ALONE = 16
# An age counts the longest chain of updates, which is about twice as long as the usual one.
MATURITY_PER_AGE = 0.5

MASS, MATURITY, STAKE = range(3)


def from_age(age: Integers) -> Floats:
    """For a model that has none: a new one, or one from the first release."""
    stands = np.zeros((len(age), 3))
    stands[:, MATURITY], stands[:, STAKE] = np.minimum(age * MATURITY_PER_AGE, HORIZON), FIRST_STAKE
    return stands


def halved(stands: Floats) -> Floats:
    """What a send gives away, and also what it leaves."""
    stands = stands.copy()
    stands[..., STAKE] = np.maximum(stands[..., STAKE] / 2, MIN_STAKE)
    return stands


def believed(
    received: Floats, own: Floats, say: Floats, is_first: Flags, saw_birth: Flags
) -> tuple[Floats, Floats]:
    """Both standings, within bounds. Neither mass is above `say` times the other, if that is known.

    A peer's first model brings it the swarm's maturity. Later ones add to it bit by bit.
    """
    theirs, ours = received.copy(), own.copy()
    masses = np.array([received[:, MASS], own[:, MASS]])
    limits = say * np.maximum(masses[::-1], 1)
    theirs[:, MASS] = np.minimum(masses[0], limits[0])
    ours[:, MASS] = np.where(masses[0], np.minimum(masses[1], limits[1]), masses[1])
    first = np.where(
        received[:, MATURITY] < NEWBORN, 1, np.where(saw_birth, OLDEST_AT_BIRTH, HORIZON)
    )
    oldest = np.where(is_first, first, MAX_LEAP * (own[:, MATURITY] + LEAP_LEAD))
    theirs[:, MATURITY] = np.minimum(received[:, MATURITY], oldest)
    theirs[:, STAKE] = np.minimum(received[:, STAKE], MAX_STAKE)
    return theirs, ours


def merge(received: Floats, partner: Floats) -> tuple[Floats, Floats]:
    """The merged standing, and the received model's share of the merged weights."""
    (theirs, their_maturity, their_stake), (ours, our_maturity, our_stake) = received.T, partner.T
    theirs, ours = np.where(theirs, theirs, ours), np.where(ours, ours, theirs)
    odds = RECEIVED_WEIGHT * np.maximum(theirs, 1) / np.maximum(ours, 1)
    odds *= (their_stake / our_stake) ** STAKE_POWER
    merged = np.empty_like(partner)
    merged[:, MASS] = (RECEIVED_WEIGHT * theirs + ours) / (RECEIVED_WEIGHT + 1)
    merged[:, MATURITY] = (odds * their_maturity + our_maturity) / (odds + 1)
    merged[:, STAKE] = (their_stake + our_stake) ** STAKE_POWER
    odds *= ((their_maturity + 1e-3) / (our_maturity + 1e-3)) ** MATURITY_POWER
    return merged, odds / (odds + 1)


class Pace(NamedTuple):
    # How much the peer's records count in this update. For the average peer it is 1.
    weight: Floats
    # Over how many steps that is spread, fractions included.
    steps: Floats


def observe(known: Floats, block: Block) -> tuple[Floats, Pace]:
    """The standing after an update, and that update's pace."""
    mass = np.minimum(np.where(known[:, MASS], known[:, MASS], block.held), block.swarm_records)
    mass += MASS_RATE * (block.held - mass)
    share = block.held / block.swarm_records
    if block.alone:
        weight = steps = (1 if block.is_single else STEPS_ALONE) * share
    else:
        weight = block.held / mass
        steps = np.minimum(weight, 1 + abs(weight - 1) * share**NEARLY_ALL_POWER)
    stands, limit = known.copy(), np.minimum(block.swarm_records, HORIZON)
    stands[:, MASS], stands[:, MATURITY] = mass, np.minimum(known[:, MATURITY] + steps, limit)
    return stands, Pace(weight, steps)
