"""A fixed overlay: the peer gossips with the neighbours that it is given, and with no others."""

from collections.abc import Sequence

from gossip_learning.protocol.overlay.interface import Overlay, Plan
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import VIEW, Message


class Neighbours(Overlay):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._neighbours: list[Address] = []
        self._own = {self.advertised}
        self._was_sent_to = False

    @property
    def is_hidden(self) -> bool:
        """A neighbour of busy peers gets few messages, so here a single one proves it reachable."""
        return super().is_hidden and not self._was_sent_to

    def peers(self) -> list[Address]:
        return self._neighbours

    def set_seeds(self, addresses: Sequence[Address]) -> None:
        self._neighbours = [each for each in dict.fromkeys(addresses) if each not in self._own]

    def introduce(self, addresses: Sequence[Address], now: int, are_stored: bool = False) -> None:
        if not are_stored:
            self.set_seeds(addresses)
            self.reach.expect_company(len(addresses))

    def claim(self, address: Address) -> None:
        if address in self._neighbours:
            self._own.add(address)
            self.set_seeds(self._neighbours)

    def begin_cycle(self, now: int, is_new: bool, quiet: int = 0) -> Plan:
        self.tempo.begin_cycle(now)
        self.reach.begin_cycle(self.tempo.patience, quiet > 0)
        skipped = self._last_target if self._is_wary else None
        choices = [each for each in self._neighbours if each != skipped] or self._neighbours
        self._last_target = target = self._rng.choice(choices) if choices else None
        # The request is also one for a view, because that brings the estimates along.
        asks = is_new or bool(self.reach.asks_neighbour)
        return Plan(target, [], asks, asks and not quiet, is_hidden=False, quiet=quiet)

    def accepts(self, message: Message, source: Address) -> bool:
        return source in self._neighbours or message.advertised in self._neighbours

    def on_message(self, message: Message, source: Address, sent_at: int) -> None:
        super().on_message(message, source, sent_at)
        self._was_sent_to |= message.kind != VIEW
