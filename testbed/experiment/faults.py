"""What a bad network does to datagrams. The proxy and the simulator share it."""

import random
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from gossip_learning.peer.options import number
from gossip_learning.protocol.validation import Checked

MAX_DELAY = 3600

Drop = Annotated[float, *number("The share of datagrams lost.", 0, 1)]
Duplicate = Annotated[float, *number("The share sent twice.", 0, 1)]
Corrupt = Annotated[float, *number("The share with a flipped bit.", 0, 1)]
Seconds = Annotated[float, Field(ge=0, le=MAX_DELAY)]


class Faults(Checked):
    model_config = ConfigDict(extra="forbid", frozen=True)

    drop: Drop = 0.0
    # Uniform between the two, in seconds.
    delay: tuple[Seconds, Seconds] = (0.0, 0.0)
    duplicate: Duplicate = 0.0
    corrupt: Corrupt = 0.0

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
