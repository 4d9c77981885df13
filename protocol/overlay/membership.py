"""The paper's selectPeer: the view, the contacts behind it, and when to ask for more."""

import random
from collections.abc import Collection, Sequence

from gossip_learning.protocol.overlay.contacts import Contacts
from gossip_learning.protocol.overlay.view import VIEW_SIZE, View
from gossip_learning.protocol.wire.address import V4_SIZE, V6_SIZE, Address, is_loopback
from gossip_learning.protocol.wire.message import VIEW, Entry, Message, PackedEntry

PIGGYBACKED_ENTRIES = 9
# A peer that hears nothing for this many cycles may be forgotten, or its clock may lag.
SILENT_CYCLES = 20
# In a swarm smaller than a view, asking never helps; the pause between requests doubles to this.
MAX_JOIN_PAUSE = 512
# The freshest entries are the last few senders and their circle, so a model sent there soon comes
# back. They are skipped only in a full view that is no older than this, in periods: an older one
# may end in dead peers.
NEIGHBOURS = VIEW_SIZE // 2
LIVELY_PERIODS = 10
BOTH_FAMILIES = (V4_SIZE, V6_SIZE)


class Membership:
    """`families` holds the address sizes that this peer's socket can send to."""

    def __init__(
        self,
        rng: random.Random,
        period: float,
        families: Collection[int],
        skips_neighbours: bool,
    ) -> None:
        self._rng = rng
        self._families = families
        self._skips_neighbours = skips_neighbours
        self._lively = LIVELY_PERIODS * period * 1000
        self.view = View(period)
        self.contacts: Contacts[Address] = Contacts(rng)
        # What `select_peer` found in this cycle.
        self.is_alone = self.wants_view = True
        self._silence = 0
        self._join_pause = self._next_join_pause = 0
        self._acquainted = False

    def introduce(self, addresses: Sequence[Address], alive_at: int) -> None:
        """Start from peers known in advance, or from before a restart."""
        usable = [address for address in addresses if len(address) in self._families]
        self.view.merge(((address, 0) for address in usable[:VIEW_SIZE]), alive_at)
        self.contacts.remember(reversed(usable))
        self._acquainted = bool(usable)

    def select_peer(self, now: int) -> tuple[Address | None, list[PackedEntry]]:
        """Begin a cycle: choose where its message goes, and the entries that ride along."""
        view = self.view
        if expired := view.expire(now):
            self.contacts.remember(expired)
        known = view.addresses()
        short = len(known) < VIEW_SIZE
        self._silence += 1
        self._join_pause -= 1
        self.is_alone = not known
        self.wants_view = (
            self.is_alone or self._silence > SILENT_CYCLES or (short and self._join_pause <= 0)
        )
        if self.is_alone or self.contacts.is_due(short):
            contact = self.contacts.select(known, view.own)
            if contact or self.is_alone:
                return contact, view.entries(known[:PIGGYBACKED_ENTRIES], now)
        others = known.copy()
        skips = self._skips_neighbours and not short and view.age(known[-1], now) <= self._lively
        first = NEIGHBOURS * skips
        target = others.pop(first + int(self._rng.random() * (len(others) - first)))
        return target, view.entries(others[:PIGGYBACKED_ENTRIES], now)

    def on_message(self, message: Message, source: Address, sent_at: int) -> None:
        self._silence = 0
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
        if message.kind == VIEW:
            self._on_reply(entries, sent_at)
        else:
            view.merge(entries, sent_at)

    def _on_reply(self, entries: list[Entry], sent_at: int) -> None:
        size = len(self.view)
        self.view.merge(entries, sent_at)
        self._join_pause = 0 if len(self.view) > size else self._next_join_pause
        self._next_join_pause = min(max(2 * self._join_pause, 1), MAX_JOIN_PAUSE)
        if not self._acquainted:
            self.contacts.remember(self.view.addresses())
            self._acquainted = len(self.view) == VIEW_SIZE
