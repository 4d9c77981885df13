"""What a bad network does to datagrams. The proxy and the simulator share it."""

import math
import random
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

MAX_DELAY = 3600
ONLINE_SHARE = 0.9

Chance = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=MAX_DELAY)]


class Faults(BaseModel):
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
    """One peer's comings and goings. Times are in periods since the start."""

    def __init__(self, churn: Churn, rng: random.Random) -> None:
        self._churn, self._rng = churn, rng
        self._online = rng.random() < ONLINE_SHARE
        # Start in the steady state: an instant falls in long spells more often than in short ones,
        # which for a lognormal multiplies the median by exp(sigma^2).
        self._until = rng.random() * self._spell() * math.exp(churn.sigma**2)

    def is_online(self, time: float) -> bool:
        while time >= self._until:
            self._online = not self._online
            self._until += self._spell()
        return self._online

    def _spell(self) -> float:
        length = self._rng.lognormvariate(math.log(self._churn.median), self._churn.sigma)
        return length if self._online else length * (1 - ONLINE_SHARE) / ONLINE_SHARE
