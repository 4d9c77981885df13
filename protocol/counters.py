"""What a node has done since it started."""

from collections import Counter
from dataclasses import dataclass, field

from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.wire.address import Address

# The reasons that point to a faulty member.
FAULTY = (Reason.FLOODING, Reason.IMPLAUSIBLE)
MAX_SUSPECTS = 16


@dataclass(slots=True)
class Counters:
    cycle: int = 0
    sent: int = 0
    sent_bytes: int = 0
    largest_datagram: int = 0
    received: int = 0
    rejected: Counter[Reason] = field(default_factory=Counter)
    # Members whose models were refused, and how often. The most frequent ones are kept.
    suspects: Counter[Address] = field(default_factory=Counter)

    def count_rejection(self, reason: Reason, source: Address) -> None:
        self.rejected[reason] += 1
        if reason in FAULTY:
            if source not in self.suspects and len(self.suspects) == MAX_SUSPECTS:
                del self.suspects[min(self.suspects, key=self.suspects.__getitem__)]
            self.suspects[source] += 1
