"""What a watcher learns by asking one peer for its status."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BaseModel, Field

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address

# NewsCast keeps 20 entries, but a list of fixed neighbours can be longer.
MAX_VIEW = 256


class Status(BaseModel):
    fingerprint: str
    period: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    cycle: int
    model_age: int
    records: int
    view: list[str]
    sent: int
    sent_bytes: int
    received: int
    rejected: dict[str, int]
    address: str
    refused_senders: dict[str, int]
    reachable: bool | None
    problem: str | None
    sharing: str
    estimated_peers: int
    estimated_records: int
    estimated_error: float | None
    version: str
    host: str
    seen_as: str | None
    view_ages: dict[str, float]

    @property
    def may_have_model(self) -> bool:
        """A young swarm's model does not answer yet, but its curve is worth seeing."""
        return self.model_age > 0 or self.sharing == "learning"


@dataclass(frozen=True)
class Reading:
    """Of a peer that is up. `ip` is where its URL led."""

    status: Status
    ip: str
    at: float = field(default_factory=time.monotonic)

    @property
    def udp_port(self) -> int:
        with suppress(InputError):
            return HostPort.parse(self.status.address).port
        return 0

    @property
    def gossip(self) -> Address | None:
        """Its address in others' views. One that listens on 0.0.0.0 may not know that itself."""
        guess = str(HostPort(self.ip, self.udp_port))
        known = map(parse_address, (self.status.seen_as or "", self.status.address, guess))
        return next(filter(None, known), None)

    @property
    def view(self) -> dict[Address, float]:
        """Each entry's age in periods, or 0 for fixed neighbours, which have none."""
        ages = self.status.view_ages or dict.fromkeys(self.status.view, 0.0)
        entries = ((parse_address(text), ages[text]) for text in list(ages)[:MAX_VIEW])
        return {place: age / self.status.period for place, age in entries if place}

    def has_restarted_since(self, earlier: "Reading") -> bool:
        counters = ("cycle", "sent", "sent_bytes", "received")
        return any(getattr(self.status, n) < getattr(earlier.status, n) for n in counters)

    def shown(self) -> dict[str, Any]:
        shown = self.status.model_dump(exclude={"address", "host", "seen_as", "view_ages"})
        return shown | {"view": len(self.status.view)}


def parse_address(text: str) -> Address | None:
    """Only a numeric address at which a peer can listen. IPv4 inside IPv6 comes out as IPv4."""
    with suppress(ValueError, InputError):
        if address.is_possible(place := address.pack(*HostPort.parse(text))):
            return place
    return None
