"""How much a model counts in a merge, and how far a peer's records may move it.

A slice carries three numbers. Its *mass* is the mean number of records at the peers that it has
lately passed; zero means unknown. Merges weigh by mass, and a peer steps by its records over the
mass, so every record has about the same pull, whoever holds it.

Its *maturity* counts steps. Unlike the age, merges average it, and it never exceeds the swarm's
records. So one newcomer changes nothing, and a crowd of them makes the swarm young again.

Its *push-sum weight* is halved by each send and summed by each merge. A model that others already
have then counts for less, and the swarm mixes faster.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import PerPeer, Value, maximum, minimum, where

# Maturity stops here, so that an old swarm still learns, and a forged maturity freezes nothing.
HORIZON = 250.0
# A received model counts this many times as much as the peer's own, since it brings news.
RECEIVED_WEIGHT = 2.0
# Merges weigh by this power of the maturity, so that a young model cannot dilute an old one.
MATURITY_POWER = 3
# A received maturity counts as at most MAX_LEAP * (the peer's own + LEAP_LEAD).
MAX_LEAP = 1.5
LEAP_LEAD = 5
# A newcomer's first model counts as one record if it is less mature than this. Otherwise the few
# records that went first would be copied to everyone, and leave their mark for hundreds of cycles.
NEWBORN = 8
# In a swarm that has just started, this caps the maturity that the first received model may claim.
OLDEST_AT_START = 20.0
# Loss drains push-sum weights and delay distorts them. So they count at a power below 1, and have a
# floor.
PUSH_SUM_POWER = 0.83
MIN_PUSH_SUM = 0.1
FIRST_PUSH_SUM = 0.5
# Halving and that power keep what an honest peer sends below this.
MAX_PUSH_SUM = 1.25
# The part of the mass that each update renews. Its inverse is the most steps for one arrival.
MASS_RATE = 0.15
# Many steps in a row drift towards a peer's own records, which is right only if it has nearly all
# of the swarm's. So its further steps are multiplied by this power of its share of them, and it
# makes up for the rest with longer ones.
NEARLY_ALL_POWER = 4
# A cycle's steps for a peer that is alone and holds all the records behind its model.
STEPS_ALONE = 16
# An age counts the longest chain of updates, which is about twice as long as the usual one.
MATURITY_PER_AGE = 0.5


@dataclass(slots=True)
class Weighting(Value):
    mass: PerPeer
    maturity: PerPeer
    push_sum: PerPeer

    def halved(self) -> "Weighting":
        """What a send gives away, and also what it leaves."""
        return Weighting(self.mass, self.maturity, maximum(self.push_sum / 2, MIN_PUSH_SUM))


# The most that a datagram can claim.
GREATEST = Weighting(2.0**32, HORIZON, 4.0)


def from_age(age: int) -> Weighting:
    """For a model that has none: a new one, or one from the first release."""
    return Weighting(0.0, min(age * MATURITY_PER_AGE, HORIZON), FIRST_PUSH_SUM)


def believed(
    theirs: Weighting, ours: Weighting, ratio: PerPeer, is_first: PerPeer, saw_start: PerPeer
) -> tuple[Weighting, Weighting]:
    """Both weightings, limited so that a false claim gains little.

    Neither mass counts as more than `ratio` times the other. The first model that a peer receives
    may bring it the swarm's maturity at once, but later ones raise it only gradually.
    """
    their_mass = minimum(theirs.mass, ratio * maximum(ours.mass, 1.0))
    our_mass = where(theirs.mass, minimum(ours.mass, ratio * maximum(theirs.mass, 1.0)), ours.mass)
    first = where(theirs.maturity < NEWBORN, 1.0, where(saw_start, OLDEST_AT_START, HORIZON))
    oldest = where(is_first, first, MAX_LEAP * (ours.maturity + LEAP_LEAD))
    claims = minimum(theirs.maturity, oldest), minimum(theirs.push_sum, MAX_PUSH_SUM)
    return Weighting(their_mass, *claims), Weighting(our_mass, ours.maturity, ours.push_sum)


def merge(theirs: Weighting, ours: Weighting) -> tuple[Weighting, PerPeer]:
    """The merged weighting, and the received model's share of the merged weights."""
    their_mass = where(theirs.mass, theirs.mass, ours.mass)
    our_mass = where(ours.mass, ours.mass, theirs.mass)
    odds = RECEIVED_WEIGHT * maximum(their_mass, 1.0) / maximum(our_mass, 1.0)
    odds *= (theirs.push_sum / ours.push_sum) ** PUSH_SUM_POWER
    merged = Weighting(
        (RECEIVED_WEIGHT * their_mass + our_mass) / (RECEIVED_WEIGHT + 1),
        (odds * theirs.maturity + ours.maturity) / (odds + 1),
        (theirs.push_sum + ours.push_sum) ** PUSH_SUM_POWER,
    )
    odds *= ((theirs.maturity + 1e-3) / (ours.maturity + 1e-3)) ** MATURITY_POWER
    return merged, odds / (odds + 1)


class Pace(NamedTuple):
    # How much the peer's records count in this update. For the average peer it is 1.
    weight: PerPeer
    # Over how many steps that is spread, fractions included.
    steps: PerPeer


def observe(known: Weighting, block: Block) -> tuple[Weighting, Pace]:
    """The weighting after an update, and that update's pace."""
    mass = minimum(where(known.mass, known.mass, block.held), block.swarm_records)
    mass += MASS_RATE * (block.held - mass)
    share = block.held / block.swarm_records
    if block.alone:
        weight = steps = (1 if block.is_single else STEPS_ALONE) * share
    else:
        weight = block.held / mass
        steps = minimum(weight, 1 + abs(weight - 1) * share**NEARLY_ALL_POWER)
    maturity = minimum(known.maturity + steps, minimum(block.swarm_records, HORIZON))
    return Weighting(mass, maturity, known.push_sum), Pace(weight, steps)
