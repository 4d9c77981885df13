"""What a node has done since it started."""

from collections import Counter
from dataclasses import dataclass, field

from gossip_learning.protocol.errors import Reason


@dataclass(slots=True)
class Counters:
    cycle: int = 0
    sent: int = 0
    sent_bytes: int = 0
    largest_datagram: int = 0
    received: int = 0
    rejected: Counter[Reason] = field(default_factory=Counter)
