"""Addresses to try when the view is empty, and now and then anyway, so that partitions heal."""

import random
from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

from gossip_learning.protocol.per_peer import PerPeer, where

# An address, or a simulated peer's number.
Name = TypeVar("Name", bytes, int)

MAX_ACQUAINTANCES = 20
# The share of cycles in which the model goes to a contact instead of into the view. A short view
# means a small swarm, in which few others are trying; a full one may mean a million of them.
RETRY_SHARE_IF_SHORT = 1 / 16
RETRY_SHARE_IF_FULL = 1 / 300
# How often a retry also trades an acquaintance for a current peer. Rarely, to outlast partitions.
RENEWAL_SHARE = 1 / 4


def retry_share(view_is_short: PerPeer) -> PerPeer:
    return where(view_is_short, RETRY_SHARE_IF_SHORT, RETRY_SHARE_IF_FULL)


class Contacts(Generic[Name]):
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
        return bool(self._rng.random() < retry_share(view_is_short))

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
