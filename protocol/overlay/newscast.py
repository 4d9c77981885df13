"""NewsCast: the view, the contacts behind it, and when to ask for more."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from gossip_learning.protocol.overlay.interface import Overlay, Plan
from gossip_learning.protocol.overlay.view import LIFETIME_IN_PERIODS, VIEW_SIZE, Contacts, View
from gossip_learning.protocol.per_peer import Batch, Flags, Integers
from gossip_learning.protocol.wire.address import V4_SIZE, V6_SIZE, Address, is_loopback
from gossip_learning.protocol.wire.message import VIEW, Message, PackedEntry

PIGGYBACKED_ENTRIES = 9
# In a swarm smaller than a view, asking never helps; the pause between requests doubles to this.
MAX_JOIN_PAUSE = 512
# The freshest entries are the last few senders and their circle, so a model sent there soon comes
# back. They are skipped only in a full view that is no older than this, in periods: an older one
# may end in dead peers.
RECENT_ENTRIES = VIEW_SIZE // 2
LIVELY_PERIODS = 10
# A hidden peer that tries whether it can be reached lists itself. In a short view, where nothing
# would push that entry out, it is given this age in periods, so that it soon expires.
TRIAL_AGE = LIFETIME_IN_PERIODS - 5
# Stored peers may be long gone, so they enter the view with this share of their lifetime spent.
STORED_AGE_SHARE = 0.8
# A peer whose whole view has expired, as after a sleep, may know mostly others that are asleep. For
# so many cycles, or until its view is full, it also writes to so many further acquaintances.
SEARCH_CYCLES = 5
FURTHER_CALLS = 3

Places = TypeVar("Places", int, Integers)


def place_instead(place: Places, known: Places) -> Places:
    """For a target that was also the last one. Messages in a row can be solved for their masks."""
    return (place + 1) % known


@dataclass(slots=True)
class ViewRequests(Batch):
    """When a peer with a short view asks for another's. It is used as `Reachability` is."""

    pause: Integers
    next_pause: Integers
    search_left: Integers

    @classmethod
    def of(cls, peers: int) -> Self:
        return cls(*np.zeros((3, peers), int))

    def begin_cycle(self, known: Integers | int, expired: Integers | int) -> Flags:
        """So many entries are left, and so many have just expired. Returns whether to ask."""
        self.pause -= 1
        self.search_left = (self.search_left - 1) * (known < VIEW_SIZE)
        self.search_left += (SEARCH_CYCLES - self.search_left) * ((expired > 0) & (known == 0))
        return (self.pause <= 0) & (known < VIEW_SIZE) | (known == 0)

    def on_reply(self, gained: Integers | int) -> None:
        """It has made the view so much longer."""
        self.pause = self.next_pause * (gained <= 0)
        self.next_pause = self.pause * (1 + (self.pause < MAX_JOIN_PAUSE)) + (self.pause == 0)


@dataclass(eq=False)
class NewsCast(Overlay):
    # The address sizes that this peer's socket can send to.
    _families: Collection[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._period = self.period * 1000
        self.view = View(self.period)
        self.contacts: Contacts[Address] = Contacts(self._rng)
        self._requests = ViewRequests.of(1).item()
        self._acquainted = False
        if self.advertised:
            self.claim(self.advertised)

    @property
    def is_alone(self) -> bool:
        """An empty view is not enough: all the others may be hidden."""
        return super().is_alone and not self.view

    def peers(self) -> list[Address]:
        return self.view.addresses()

    def set_seeds(self, addresses: Sequence[Address]) -> None:
        self.contacts.seeds = addresses

    def entries(self, now: int) -> list[PackedEntry]:
        view = self.view
        return view.entries((p for p in self.peers() if view.age(p, now) <= view.lifetime), now)

    def remembered(self) -> list[Address]:
        return list(dict.fromkeys(self.peers() + self.contacts.acquaintances))

    def claim(self, address: Address) -> None:
        self.view.claim(address)

    def introduce(self, addresses: Sequence[Address], now: int, are_stored: bool = False) -> None:
        usable = [address for address in addresses if len(address) in self._families]
        age = int(STORED_AGE_SHARE * self.view.lifetime) * are_stored
        self.view.merge(((address, age) for address in usable[:VIEW_SIZE]), now)
        self.contacts.remember(reversed(usable))
        self._acquainted = bool(usable)
        self.reach.expect_company(len(usable))

    def begin_cycle(self, now: int, is_new: bool, quiet: int = 0) -> Plan:
        view, reach = self.view, self.reach
        self.tempo.begin_cycle(now)
        view.lifetime = round(LIFETIME_IN_PERIODS * self._period * self.tempo.patience)
        if expired := view.expire(now):
            self.contacts.remember(expired)
        reach.begin_cycle(self.tempo.patience, quiet > 0)
        self.spread = known = len(view)
        short = known < VIEW_SIZE
        target, others = self._select_peer(now, short)
        entries = view.entries(others[:PIGGYBACKED_ENTRIES], now)
        is_hidden = self.is_hidden
        if is_hidden and reach.is_on_trial and (own := self.advertised or self.seen_as):
            entries = [own + int(short * TRIAL_AGE * self._period).to_bytes(4), *entries[:-1]]
        asks = is_new or bool(reach.wants_model)
        wants_view = bool(self._requests.begin_cycle(known, len(expired))) or asks
        is_searching = self._requests.search_left > 0
        further = self.contacts.some(FURTHER_CALLS, target) if is_searching else ()
        return Plan(target, entries, wants_view, asks and not quiet, is_hidden, quiet, further)

    def on_message(self, message: Message, source: Address, sent_at: int) -> None:
        super().on_message(message, source, sent_at)
        view, families = self.view, self._families
        view.claim(message.destination)
        sender = message.advertised or source
        if sender in view.own and sender != message.destination:
            view.own.remove(sender)  # the address has passed to another peer
        entries = [(sender, 0)] if len(sender) in families else []
        if V4_SIZE in families:
            entries += message.v4_entries
        if V6_SIZE in families:
            entries += message.v6_entries
        if not is_loopback(source):
            # Another host's loopback addresses would point at strangers here.
            entries = [entry for entry in entries if not is_loopback(entry[0])]
        if message.kind != VIEW or message.part:
            view.merge(entries, sent_at)
            return
        known = len(view)
        view.merge(entries, sent_at)
        self._requests.on_reply(gained=len(view) - known)
        if not self._acquainted:
            self.contacts.remember(view.addresses())
            self._acquainted = len(view) == VIEW_SIZE

    def _select_peer(self, now: int, short: bool) -> tuple[Address | None, list[Address]]:
        """The target, and the rest of the view."""
        view, known = self.view, self.view.addresses()
        if not known or self.contacts.is_due(short):
            contact = self.contacts.select(known, view.own)
            if contact or not known:
                return contact, known
        lively = not short and view.age(known[-1], now) <= LIVELY_PERIODS * self._period
        first = RECENT_ENTRIES * (lively and self._is_wary)
        place = first + int(self._rng.random() * (len(known) - first))
        if self._is_wary and known[place] == self._last_target:
            place = place_instead(place, len(known))
        others = known.copy()
        self._last_target = others.pop(place)
        return self._last_target, others
