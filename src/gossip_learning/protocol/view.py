"""NewsCast: a peer knows the few peers that it has had the freshest news of."""

import random
from collections.abc import Iterable
from typing import TypeAlias

from gossip_learning.protocol.address import Address

# An address, and how many milliseconds ago that peer was last known to be alive.
Entry: TypeAlias = tuple[Address, int]

VIEW_SIZE = 20
# In a large swarm fresher news pushes a dead peer out. In a small one it has to expire.
LIFETIME_IN_PERIODS = 50
MAX_OWN_ADDRESSES = 8


class View:
    """Times are milliseconds on this peer's clock. News is sorted and cut only when it is read."""

    def __init__(self, period: float) -> None:
        self.lifetime = round(LIFETIME_IN_PERIODS * period * 1000)
        self._alive_at: dict[Address, int] = {}
        self._sorted: list[Address] | None = None
        # How others address this peer, latest last. One on 0.0.0.0 cannot know that by itself.
        self.own: list[Address] = []

    def __len__(self) -> int:
        return len(self.addresses())

    def addresses(self) -> list[Address]:
        """Freshest first. The list must not be changed."""
        if self._sorted is None:
            known = self._alive_at
            self._sorted = ranked = sorted(known, key=known.__getitem__, reverse=True)
            for address in ranked[VIEW_SIZE:]:
                del known[address]
            del ranked[VIEW_SIZE:]
        return self._sorted

    def entries(self, now: int) -> list[Entry]:
        return [(address, now - self._alive_at[address]) for address in self.addresses()]

    def claim(self, address: Address) -> None:
        if address not in self.own:
            self.own = [*self.own[1 - MAX_OWN_ADDRESSES :], address]
            self._alive_at.pop(address, None)
            self._sorted = None

    def merge(self, entries: Iterable[Entry], sent_at: int) -> None:
        known, own = self._alive_at, self.own
        for address, age in entries:
            alive_at = sent_at - age
            if (address not in known or alive_at > known[address]) and address not in own:
                known[address] = alive_at
        self._sorted = None
        if len(known) > 4 * VIEW_SIZE:
            self.addresses()

    def expire(self, now: int) -> list[Address]:
        """Drop and return the peers that nobody has heard of for too long."""
        expired = []
        for address in reversed(self.addresses()):
            if self._alive_at[address] >= now - self.lifetime:
                break
            expired.append(address)
            del self._alive_at[address]
            self._sorted = None
        return expired

    def select(self, rng: random.Random, now: int, count: int) -> tuple[Address, list[Entry]]:
        """A random peer, and up to `count` entries to tell it of."""
        others, known = self.addresses().copy(), self._alive_at
        target = others.pop(int(rng.random() * len(others)))
        return target, [(address, now - known[address]) for address in others[:count]]
