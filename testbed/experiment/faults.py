"""What a bad network does to datagrams. The proxy and the simulator share it."""

import asyncio
import heapq
import itertools
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Self, TypeAlias

from pydantic import ConfigDict, Field, model_validator

from gossip_learning.peer.options import number
from gossip_learning.protocol.validation import Checked

MAX_DELAY = 3600

Drop = Annotated[float, *number("The share of datagrams lost.", 0, 1)]
Duplicate = Annotated[float, *number("The share sent twice.", 0, 1)]
Corrupt = Annotated[float, *number("The share with a flipped bit.", 0, 1)]
Seconds = Annotated[float, Field(ge=0, le=MAX_DELAY)]
MAX_QUEUE_BYTES = 256 << 20
# What Python spends on one queued datagram, beyond its bytes.
QUEUE_OVERHEAD = 400

# It takes the datagram, and the addresses that came with it.
Deliver: TypeAlias = Callable[[bytes, Any], None]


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


@dataclass
class LineTally:
    forwarded: int = 0
    overflowed: int = 0
    # The proxy counts these, at the line's two ends.
    malformed: int = 0
    refused: int = 0
    send_errors: int = 0


class Line:
    """A bad network in real time. The proxy and each worker send datagrams through one."""

    def __init__(self, faults: Faults, rng: random.Random) -> None:
        self.channel = Channel(faults, rng)
        self.tally = LineTally()
        self._queue: list[tuple[float, int, float, Deliver, bytes, Any]] = []
        self._room = MAX_QUEUE_BYTES
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._delays = {"min": float("inf"), "mean": 0.0, "max": 0.0}

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def statistics(self) -> dict[str, Any]:
        delays = dict(self._delays) if self.tally.forwarded else None
        counts = asdict(self.channel.tally) | asdict(self.tally)
        return counts | {"queued": len(self._queue), "measured_delay": delays}

    def carry(self, datagram: bytes, is_cut: bool, deliver: Deliver, addresses: Any) -> None:
        """`is_cut` means that a partition is in the way."""
        for delay, copy in self.channel.transmit(datagram, is_cut):
            if not delay:
                self._count(0.0)
                deliver(copy, addresses)
            elif len(copy) + QUEUE_OVERHEAD > self._room:
                self.tally.overflowed += 1
            else:
                self._room -= len(copy) + QUEUE_OVERHEAD
                now = time.monotonic()
                item = (now + delay, next(self._order), now, deliver, copy, addresses)
                heapq.heappush(self._queue, item)
                if self._queue[0] is item:
                    self._arm()

    def _arm(self) -> None:
        self.close()
        # Timers count whole milliseconds; a shorter wait would spin.
        wait = max(self._queue[0][0] - time.monotonic(), 0.001)
        self._timer = asyncio.get_running_loop().call_later(wait, self._release)

    def _release(self) -> None:
        now = time.monotonic()
        try:
            while self._queue and self._queue[0][0] <= now:
                _, _, arrived, deliver, datagram, addresses = heapq.heappop(self._queue)
                self._room += len(datagram) + QUEUE_OVERHEAD
                self._count(now - arrived)
                deliver(datagram, addresses)
        finally:
            if self._queue:
                self._arm()

    def _count(self, delay: float) -> None:
        self.tally.forwarded += 1
        delays = self._delays
        delays["mean"] += (delay - delays["mean"]) / self.tally.forwarded
        delays["min"], delays["max"] = min(delays["min"], delay), max(delays["max"], delay)


def added_up(lines: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The statistics of several lines, as if they were one."""
    total = {key: sum(line[key] for line in lines) for key in lines[0] if key != "measured_delay"}
    delays = [(line["measured_delay"], line["forwarded"]) for line in lines if line["forwarded"]]
    if not delays:
        return total | {"measured_delay": None}
    delay = {
        "min": min(each["min"] for each, _ in delays),
        "mean": sum(each["mean"] * count for each, count in delays) / total["forwarded"],
        "max": max(each["max"] for each, _ in delays),
    }
    return total | {"measured_delay": delay}
