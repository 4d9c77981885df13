"""Whether other peers can reach this one, judged by what arrives.

A peer that can be reached is sent about one message a cycle, and loss costs it more replies than
messages. So replies that keep outnumbering messages mean a NAT, a firewall or a wrong advertised
address. A few messages prove nothing: a NAT lets in the peers that were lately written to.
"""

from dataclasses import dataclass
from typing import Self, TypeAlias, cast

import numpy as np

from gossip_learning.protocol.per_peer import Batch, Flags, Floats, Integers

# With nothing of a kind for this many cycles, a peer takes it that no more will come.
SILENT_CYCLES = 20
# A peer's doubt that it can be reached rises by 1 with each reply, and with each cycle in which
# only replies come. It falls by MESSAGE_WORTH with each message. From ASKING_DOUBT on the peer asks
# for models, and at MAX_DOUBT it is hidden.
MESSAGE_WORTH = 2
ASKING_DOUBT = 4
MAX_DOUBT = 16
# Now and then a hidden peer tests whether it can be reached again. The pauses double up to this.
MAX_TRIAL_PAUSE = 512
# A device that joins asks until so many models have come, since replies show if it is behind a NAT.
FIRST_ARRIVALS = 16
# A quiet peer sends in one of so many cycles, and counts only those.
QUIET_PACE = 2

Counts: TypeAlias = Integers | int


@dataclass(slots=True)
class Reachability(Batch):
    """The rules work on all its rows. A node keeps a single one, in Python's own numbers."""

    # How much of a cycle has passed uncounted, and whether the present one counts.
    uncounted: Floats
    is_counted: Flags
    # Whether the latest message came from a quiet peer.
    hears_quiet: Flags
    # Cycles since anything came, since a message that was no reply, and since a model.
    since_any: Integers
    since_message: Integers
    since_model: Integers
    doubt: Integers
    # The datagrams that have come, and how many it asks for in any case.
    arrivals: Integers
    checks: Integers | int

    @classmethod
    def of(cls, peers: int) -> Self:
        since_any, counts = np.full(peers, SILENT_CYCLES + 1), np.zeros((5, peers), int)
        return cls(np.zeros(peers), np.full(peers, True), np.full(peers, False), since_any, *counts)

    @property
    def hears_nothing(self) -> Flags:
        return self.since_any > SILENT_CYCLES

    @property
    def is_hidden(self) -> Flags:
        """Whether others cannot reach it. It then keeps itself out of their views."""
        return (self.doubt >= MAX_DOUBT) | (self.since_any > 2 * SILENT_CYCLES)

    @property
    def is_stale(self) -> Flags:
        """Whether no model has come for long. Its own would then only hold the swarm back."""
        return self.since_model > SILENT_CYCLES

    @property
    def wants_model(self) -> Flags:
        is_unsure = (self.doubt >= ASKING_DOUBT) | (self.arrivals < self.checks)
        return is_unsure | (self.since_message > SILENT_CYCLES) | self.is_stale

    @property
    def asks_neighbour(self) -> Flags:
        """A neighbour of a busy peer may get no message for long, though nothing is wrong.

        So halfway to `hears_nothing` it asks, which would show if it is cut off.
        """
        return self.wants_model | (self.since_any > SILENT_CYCLES // 2)

    @property
    def is_on_trial(self) -> Flags:
        cycles = self.since_message
        is_due: Flags = (cycles & (cycles - 1) == 0) | (cycles % MAX_TRIAL_PAUSE == 0)
        return is_due & (self.doubt >= MAX_DOUBT) & (cycles > SILENT_CYCLES)

    def expect_company(self, known: Integers | int) -> None:
        """A peer that starts with others in view has not been cut off."""
        self.since_any *= known == 0

    def begin_cycle(self, patience: float = 1.0, is_quiet: Flags | bool = False) -> None:
        """Among slower peers, only one in `patience` cycles counts, and only its reply."""
        pace = QUIET_PACE ** (self.hears_quiet > is_quiet)
        whole, self.uncounted = divmod(self.uncounted + 1 / (patience * pace), 1)
        self.is_counted = counts = whole > 0
        self.since_any += counts
        self.since_message += counts
        self.since_model = (self.since_model + counts) * (is_quiet == 0)
        replies_only = (self.since_message > SILENT_CYCLES) & (self.since_any <= SILENT_CYCLES)
        self.doubt += replies_only & counts & (self.doubt < MAX_DOUBT)

    def on_datagrams(
        self, are_replies: bool, firsts: Counts, models: Counts, quiet: Counts
    ) -> None:
        """Count datagrams that have arrived. So many are the `firsts` of a message or a reply.

        So many have `models`, or answer a request for one with none to give. `quiet` is zero unless
        one comes from a quiet peer.
        """
        if are_replies:
            # An outage is no sign of a firewall.
            self.since_message *= (self.since_any <= SILENT_CYCLES) | (self.doubt > 0)
            self.doubt += firsts * self.is_counted
            self.doubt -= (self.doubt - MAX_DOUBT) * (self.doubt > MAX_DOUBT)
        else:
            self.since_message *= 0
            self.hears_quiet = cast(Flags, quiet > 0)
            self.doubt -= MESSAGE_WORTH * firsts
            self.doubt *= self.doubt > 0
        self.since_any *= 0
        self.since_model *= models == 0
        self.arrivals += 1
