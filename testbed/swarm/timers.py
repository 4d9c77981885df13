"""Timers for thousands of peers on one loop.

Timers that fall due together share one wake-up. A process that wakes for each of them finds the
processor's caches cold, and spends a third more on every message.
"""

import asyncio
from collections.abc import Callable

from gossip_learning.peer.network.udp import now

# A timer is off by at most half a slot, which is a fifth of the protocol's own jitter.
SLOTS_PER_PERIOD = 25
# In seconds. It keeps a burst of datagrams within a socket's buffer.
MAX_SLOT = 0.02


class Timers:
    def __init__(self, period: float) -> None:
        self._slot = min(period / SLOTS_PER_PERIOD, MAX_SLOT)
        self._due: dict[int, list[Callable[[], None]]] = {}

    def call_at(self, moment: float, callback: Callable[[], None]) -> None:
        slot = round(moment / self._slot)
        if slot in self._due:
            self._due[slot].append(callback)
        else:
            self._due[slot] = [callback]
            asyncio.get_running_loop().call_later(slot * self._slot - now(), self._fire, slot)

    def _fire(self, slot: int) -> None:
        for callback in self._due.pop(slot):
            try:
                callback()
            except Exception as error:  # one peer's failure must not stop the others
                context = {"message": "a peer's timer failed", "exception": error}
                asyncio.get_running_loop().call_exception_handler(context)
