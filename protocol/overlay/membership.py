"""The paper's selectPeer: the view, the contacts behind it, and when to ask for more."""

import random
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gossip_learning.protocol.overlay.contacts import Contacts
from gossip_learning.protocol.overlay.reach import Reach
from gossip_learning.protocol.overlay.tempo import Tempo
from gossip_learning.protocol.overlay.view import LIFETIME_IN_PERIODS, VIEW_SIZE, View
from gossip_learning.protocol.wire.address import V4_SIZE, V6_SIZE, Address, is_loopback
from gossip_learning.protocol.wire.message import VIEW, Entry, Message, PackedEntry

PIGGYBACKED_ENTRIES = 9
# In a swarm smaller than a view, asking never helps; the pause between requests doubles to this.
MAX_JOIN_PAUSE = 512
# The freshest entries are the last few senders and their circle, so a model sent there soon comes
# back. They are skipped only in a full view that is no older than this, in periods: an older one
# may end in dead peers.
NEIGHBOURS = VIEW_SIZE // 2
LIVELY_PERIODS = 10
BOTH_FAMILIES = (V4_SIZE, V6_SIZE)
# A hidden peer on trial lists itself. In a short view, where nothing would push that entry out, it
# is given this age in periods, so that it soon expires.
TRIAL_AGE = LIFETIME_IN_PERIODS - 5


class Plan(NamedTuple):
    """A cycle's message, but for the model."""

    target: Address | None
    entries: list[PackedEntry]
    wants_view: bool
    wants_model: bool
    is_hidden: bool


class Membership:
    """`families` holds the address sizes that this peer's socket can send to."""

    def __init__(
        self,
        rng: random.Random,
        period: float,
        families: Collection[int],
        skips_neighbours: bool,
        advertised: Address = b"",
    ) -> None:
        self._rng = rng
        self._families = families
        self._skips_neighbours = skips_neighbours
        self._period = period * 1000
        self.view = View(period)
        self.contacts: Contacts[Address] = Contacts(rng)
        self.reach = Reach()
        self.tempo = Tempo(period)
        self.advertised = advertised
        # Where the latest reply was sent, and so what this peer's datagrams seem to come from.
        self.seen_as: Address = b""
        # The view's size when the cycle began.
        self.known = 0
        self._join_pause = self._next_join_pause = 0
        self._acquainted = False
        if advertised:
            self.view.claim(advertised)

    @property
    def is_alone(self) -> bool:
        """An empty view is not enough: all the others may be hidden."""
        return self.reach.hears_nothing and not self.view

    def introduce(self, addresses: Sequence[Address], alive_at: int) -> None:
        """Start from peers known in advance, or from before a restart."""
        usable = [address for address in addresses if len(address) in self._families]
        self.view.merge(((address, 0) for address in usable[:VIEW_SIZE]), alive_at)
        self.contacts.remember(reversed(usable))
        self._acquainted = bool(usable)
        if usable:
            self.reach.silence = 0

    def begin_cycle(self, now: int, is_new: bool = False) -> Plan:
        """Choose where this cycle's message goes, what rides along and what it asks for."""
        view, reach = self.view, self.reach
        self.tempo.begin_cycle(now)
        view.lifetime = round(LIFETIME_IN_PERIODS * self._period * self.tempo.patience)
        if expired := view.expire(now):
            self.contacts.remember(expired)
        reach.begin_cycle(self.tempo.patience)
        self._join_pause -= 1
        self.known = len(view)
        short = self.known < VIEW_SIZE
        target, others = self._select_peer(now, short)
        entries = view.entries(others[:PIGGYBACKED_ENTRIES], now)
        if reach.is_on_trial and (own := self.advertised or self.seen_as):
            entries = [own + int(short * TRIAL_AGE * self._period).to_bytes(4), *entries[:-1]]
        wants_model = is_new or reach.wants_model
        wants_view = wants_model or not self.known or (short and self._join_pause <= 0)
        return Plan(target, entries, wants_view, wants_model, reach.is_hidden)

    def on_message(self, message: Message, source: Address, sent_at: int) -> None:
        # Only the reply to a request for a model has a census.
        is_reply = message.kind == VIEW
        tells_model = bool(message.slices or (is_reply and message.census))
        self.reach.on_datagram(is_reply, message.part == 0, tells_model)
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
        if is_reply and message.part == 0:
            self.seen_as = message.destination
            self._on_reply(entries, sent_at)
        else:
            view.merge(entries, sent_at)

    def _select_peer(self, now: int, short: bool) -> tuple[Address | None, list[Address]]:
        """The target, and the rest of the view."""
        view, known = self.view, self.view.addresses()
        if not known or self.contacts.is_due(short):
            contact = self.contacts.select(known, view.own)
            if contact or not known:
                return contact, known
        lively = not short and view.age(known[-1], now) <= LIVELY_PERIODS * self._period
        first, others = NEIGHBOURS * (lively and self._skips_neighbours), known.copy()
        return others.pop(first + int(self._rng.random() * (len(others) - first))), others

    def _on_reply(self, entries: list[Entry], sent_at: int) -> None:
        size = len(self.view)
        self.view.merge(entries, sent_at)
        self._join_pause = 0 if len(self.view) > size else self._next_join_pause
        self._next_join_pause = min(max(2 * self._join_pause, 1), MAX_JOIN_PAUSE)
        if not self._acquainted:
            self.contacts.remember(self.view.addresses())
            self._acquainted = len(self.view) == VIEW_SIZE
