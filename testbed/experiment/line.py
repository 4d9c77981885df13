"""A bad network in real time. The proxy sends datagrams through one, and so does each worker."""

import asyncio
import heapq
import itertools
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

from gossip_learning.testbed.experiment.faults import Channel, Faults

MAX_QUEUE_BYTES = 256 << 20
# What Python spends on one queued datagram, beyond its bytes.
QUEUE_OVERHEAD = 400

# It takes the datagram, and the addresses that came with it.
Deliver: TypeAlias = Callable[[bytes, Any], None]


@dataclass
class LineTally:
    forwarded: int = 0
    overflowed: int = 0
    # The proxy counts these, at the line's two ends.
    malformed: int = 0
    refused: int = 0
    send_errors: int = 0


class Line:
    def __init__(
        self, faults: Faults, rng: random.Random, max_queue_bytes: int = MAX_QUEUE_BYTES
    ) -> None:
        self.channel = Channel(faults, rng)
        self.tally = LineTally()
        self._queue: list[tuple[float, int, float, Deliver, bytes, Any]] = []
        self._room = max_queue_bytes
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._delay_sum, self._delay_min, self._delay_max = 0.0, float("inf"), 0.0

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def statistics(self) -> dict[str, Any]:
        count = self.tally.forwarded
        delay = {
            "min": self._delay_min,
            "mean": self._delay_sum / (count or 1),
            "max": self._delay_max,
        }
        counts = asdict(self.channel.tally) | asdict(self.tally)
        return counts | {"queued": len(self._queue), "measured_delay": delay if count else None}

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
        self._delay_sum += delay
        self._delay_min, self._delay_max = min(self._delay_min, delay), max(self._delay_max, delay)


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
