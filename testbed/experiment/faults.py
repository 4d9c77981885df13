"""What a bad network does to datagrams. The proxy and the simulator share it."""

import math
import random
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from gossip_learning.protocol.per_peer import Flags, Floats
from gossip_learning.protocol.validation import Checked

MAX_DELAY = 3600
ONLINE_SHARE = 0.9

Chance = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=MAX_DELAY)]


class Faults(Checked):
    model_config = ConfigDict(extra="forbid", frozen=True)

    drop: Chance = 0.0
    # Uniform between the two, in seconds.
    delay: tuple[Seconds, Seconds] = (0.0, 0.0)
    duplicate: Chance = 0.0
    corrupt: Chance = 0.0

    @model_validator(mode="after")
    def _delay_is_ordered(self) -> Self:
        if self.delay[0] > self.delay[1]:
            raise ValueError("the delay's low end is above its high end")
        return self


@dataclass
class Tally:
    offered: int = 0
    dropped: int = 0
    duplicated: int = 0
    corrupted: int = 0
    partitioned: int = 0


class Channel:
    def __init__(self, faults: Faults, rng: random.Random) -> None:
        self.faults = faults
        self.tally = Tally()
        self._rng = rng

    def transmit(self, datagram: bytes, cut: bool = False) -> list[tuple[float, bytes]]:
        """The copies that arrive, each with its delay. `cut` means a partition is in the way."""
        faults, tally, rng = self.faults, self.tally, self._rng
        tally.offered += 1
        if cut:
            tally.partitioned += 1
            return []
        if faults.drop and rng.random() < faults.drop:
            tally.dropped += 1
            return []
        if faults.corrupt and datagram and rng.random() < faults.corrupt:
            tally.corrupted += 1
            damaged = bytearray(datagram)
            damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
            datagram = bytes(damaged)
        copies = [(rng.uniform(*faults.delay), datagram)]
        if faults.duplicate and rng.random() < faults.duplicate:
            tally.duplicated += 1
            copies.append((rng.uniform(*faults.delay), datagram))
        return copies


@dataclass(frozen=True)
class Churn:
    """Lognormal online periods, and offline ones a ninth as long, so 90% of peers are online."""

    median: float = 50.0  # in periods
    sigma: float = 1.0


class Presence:
    """Some peers' comings and goings. Times are in periods since the start, and never go back."""

    def __init__(self, churn: Churn, peers: int, generator: np.random.Generator) -> None:
        self._churn, self._generator = churn, generator
        self._online = generator.random(peers) < ONLINE_SHARE
        # Start in the steady state: an instant falls in long spells more often than in short ones,
        # which for a lognormal multiplies the median by exp(sigma^2).
        spells = self._spells(self._online) * math.exp(churn.sigma**2)
        self._until = generator.random(peers) * spells
        self._next_change = self._until.min()

    def online(self, time: float) -> Flags:
        while time >= self._next_change:
            changing = np.flatnonzero(self._until <= time)
            self._online[changing] ^= True
            self._until[changing] += self._spells(self._online[changing])
            self._next_change = self._until.min()
        return self._online

    def _spells(self, online: Flags) -> Floats:
        median, sigma = self._churn.median, self._churn.sigma
        lengths = self._generator.lognormal(math.log(median), sigma, len(online))
        return np.where(online, lengths, lengths * (1 - ONLINE_SHARE) / ONLINE_SHARE)
