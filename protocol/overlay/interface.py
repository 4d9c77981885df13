"""What the node asks of an overlay. Times are in milliseconds."""

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gossip_learning.protocol.overlay.reach import Reachability
from gossip_learning.protocol.overlay.tempo import Tempo
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import VIEW, Message, PackedEntry


class Plan(NamedTuple):
    """What the overlay decides of a cycle's message: all of it except the model."""

    target: Address | None
    entries: list[PackedEntry]
    wants_view: bool
    wants_model: bool
    is_hidden: bool
    # As in the message.
    quiet: int
    further_targets: Sequence[Address] = ()


@dataclass(eq=False)
class Overlay(ABC):
    _rng: random.Random
    # In seconds.
    period: float
    advertised: Address
    # A wary peer skips its last target (see `newscast.place_instead`) and its freshest entries.
    _is_wary: bool

    def __post_init__(self) -> None:
        self.reach, self.tempo = Reachability.of(1).item(), Tempo(self.period)
        self._last_target: Address | None = None
        # This peer's address as others see it: the one that the latest reply was sent to.
        self.seen_as: Address = b""
        # Over how many peers an honest sender spreads its models, at the least.
        self.spread = 1

    @abstractmethod
    def peers(self) -> list[Address]:
        """The peers that this one sends to now. The list must not be changed."""

    @abstractmethod
    def set_seeds(self, addresses: Sequence[Address]) -> None:
        """The addresses of --join."""

    @abstractmethod
    def begin_cycle(self, now: int, is_new: bool, quiet: int = 0) -> Plan:
        """Choose where this cycle's message goes, what rides along and what it asks for."""

    @property
    def is_alone(self) -> bool:
        return bool(self.reach.hears_nothing)

    @property
    def is_hidden(self) -> bool:
        """Whether others seem unable to reach this peer."""
        return bool(self.reach.is_hidden)

    def accepts(self, message: Message, source: Address) -> bool:
        return True

    def on_message(self, message: Message, source: Address, sent_at: int) -> None:
        # Only the reply to a request for a model, or to a quiet peer, has estimates.
        is_reply, is_first = message.kind == VIEW, message.part == 0
        tells_model = bool(message.slices or (is_reply and message.estimates[0]))
        self.reach.on_datagrams(is_reply, int(is_first), int(tells_model), message.quiet)
        if is_reply and is_first:
            self.seen_as = message.destination

    def entries(self, now: int) -> list[PackedEntry]:
        """What a peer that asks is told of others."""
        return []

    def remembered(self) -> list[Address]:
        """The peers to keep through a restart."""
        return list(self.peers())

    @abstractmethod
    def introduce(self, addresses: Sequence[Address], now: int, are_stored: bool = False) -> None:
        """Start from peers that are known in advance, or from before a restart."""

    @abstractmethod
    def claim(self, address: Address) -> None:
        """The address is this peer's own."""
