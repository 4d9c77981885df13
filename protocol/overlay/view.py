"""NewsCast: a peer knows the few peers that it has had the freshest news of, and some contacts."""

import random
from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import Entry, PackedEntry

VIEW_SIZE = 20
# In a large swarm fresher news pushes a dead peer out. In a small one it has to expire.
LIFETIME_IN_PERIODS = 50
MAX_OWN_ADDRESSES = 8
MAX_UNSORTED = 4 * VIEW_SIZE
_NEVER = -(1 << 60)
# An address, or a simulated peer's number.
Name = TypeVar("Name", bytes, int)

MAX_ACQUAINTANCES = 20
# The share of cycles in which the model goes to a contact instead of into the view. A short view
# means a small swarm, in which few others are trying; a full one may mean a million of them.
RETRY_SHARE_IF_SHORT = 1 / 16
RETRY_SHARE_IF_FULL = 1 / 300
# How often a retry also trades an acquaintance for a current peer. Rarely, to outlast partitions.
RENEWAL_SHARE = 1 / 4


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

    def age(self, address: Address, now: int) -> int:
        return now - self._alive_at[address]

    def entries(self, addresses: Iterable[Address], now: int) -> list[PackedEntry]:
        known = self._alive_at
        return [address + (now - known[address]).to_bytes(4) for address in addresses]

    def claim(self, address: Address) -> None:
        if address not in self.own:
            self.own = [*self.own[1 - MAX_OWN_ADDRESSES :], address]
            self._alive_at.pop(address, None)
            self._sorted = None

    def merge(self, entries: Iterable[Entry], sent_at: int) -> None:
        known = self._alive_at
        for address, age in entries:
            if (alive_at := sent_at - age) > known.get(address, _NEVER):
                known[address] = alive_at
        for address in self.own:
            known.pop(address, None)
        self._sorted = None
        if len(known) > MAX_UNSORTED:
            self.addresses()

    def expire(self, now: int) -> list[Address]:
        """Drop and return the peers that nobody has heard of for too long."""
        ranked, expired = self.addresses(), []
        while ranked and self._alive_at[ranked[-1]] < now - self.lifetime:
            expired.append(ranked.pop())
            del self._alive_at[expired[-1]]
        return expired


class Contacts(Generic[Name]):
    """Addresses to try when the view is empty, and now and then anyway, so that partitions heal."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self.seeds: Sequence[Name] = ()
        self.acquaintances: list[Name] = []

    def remember(self, addresses: Iterable[Name]) -> None:
        for address in addresses:
            if address not in self.acquaintances:
                self.acquaintances.append(address)
        del self.acquaintances[:-MAX_ACQUAINTANCES]

    def is_due(self, view_is_short: bool) -> bool:
        return self._rng.random() < (RETRY_SHARE_IF_SHORT if view_is_short else RETRY_SHARE_IF_FULL)

    def select(self, view: Sequence[Name], own: Sequence[Name]) -> Name | None:
        """A seed or an acquaintance, with even chances, that is not in the view already."""
        groups = [
            [address for address in group if address not in view and address not in own]
            for group in (self.seeds, self.acquaintances)
        ]
        if view and self._rng.random() < RENEWAL_SHARE:
            self.remember([self._rng.choice(view)])
        groups = [group for group in groups if group]
        return self._rng.choice(self._rng.choice(groups)) if groups else None

    def some(self, most: int, besides: Name | None) -> list[Name]:
        """Random acquaintances. Never seeds, which have all the newcomers to answer."""
        others = [name for name in self.acquaintances if name != besides and name not in self.seeds]
        return self._rng.sample(others, min(most, len(others)))
