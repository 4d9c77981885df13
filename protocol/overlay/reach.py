"""Whether other peers can reach this one, judged by what arrives.

A peer that can be reached is sent about one message a cycle, and loss costs it more replies than
messages. So replies that keep outnumbering messages mean a NAT, a firewall or a wrong advertised
address. A few messages prove nothing: a NAT lets in the peers that were lately written to.
"""

from gossip_learning.protocol.per_peer import PerPeer, State, is_not, maximum, minimum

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


class Reachability(State):
    def __init__(self) -> None:
        # Cycles since anything came, since a message that was no reply, and since a model.
        self._since_any = SILENT_CYCLES + 1
        self._since_message = self._since_model = self._doubt = 0
        # How much of a cycle has passed uncounted, and whether the present one counts.
        self._uncounted, self._is_counted = 0.0, True

    @property
    def hears_nothing(self) -> PerPeer:
        return self._since_any > SILENT_CYCLES

    @property
    def is_quiet(self) -> PerPeer:
        """Whether it is halfway to `hears_nothing`. A request would show if it is cut off."""
        return self._since_any > SILENT_CYCLES // 2

    @property
    def is_hidden(self) -> PerPeer:
        """Whether others cannot reach it. It then keeps itself out of their views."""
        return (self._doubt == MAX_DOUBT) | (self._since_any > 2 * SILENT_CYCLES)

    @property
    def is_stale(self) -> PerPeer:
        """Whether no model has come for long. Its own would then only hold the swarm back."""
        return self._since_model > SILENT_CYCLES

    @property
    def wants_model(self) -> PerPeer:
        return (self._doubt >= ASKING_DOUBT) | (self._since_message > SILENT_CYCLES) | self.is_stale

    @property
    def is_on_trial(self) -> PerPeer:
        cycles = self._since_message
        is_due = (cycles & (cycles - 1) == 0) | (cycles % MAX_TRIAL_PAUSE == 0)
        return is_due & (self._doubt == MAX_DOUBT) & (cycles > SILENT_CYCLES)

    def expect_company(self, knows_others: PerPeer) -> None:
        """A peer that starts with others in view has not been cut off."""
        self._since_any *= is_not(knows_others)

    def begin_cycle(self, patience: float = 1.0) -> None:
        """Among slower peers, only one in `patience` cycles counts, and only its reply."""
        whole, self._uncounted = divmod(self._uncounted + 1 / patience, 1)
        self._is_counted = counts = whole > 0
        self._since_any += counts
        self._since_message += counts
        self._since_model += counts
        replies_only = (self._since_message > SILENT_CYCLES) & (self._since_any <= SILENT_CYCLES)
        self._doubt = minimum(self._doubt + (replies_only & counts), MAX_DOUBT)

    def on_datagrams(self, are_replies: bool, first_parts: PerPeer, tell_model: PerPeer) -> None:
        """Count datagrams that have arrived. Of these, `first_parts` begin a message or a reply.

        They `tell_model` if one has a model, or answers a request for one with none to give.
        """
        if are_replies:
            # An outage is no sign of a firewall.
            self._since_message *= (self._since_any <= SILENT_CYCLES) | (self._doubt > 0)
            self._doubt = minimum(self._doubt + first_parts * self._is_counted, MAX_DOUBT)
        else:
            self._since_message = 0
            self._doubt = maximum(self._doubt - MESSAGE_WORTH * first_parts, 0)
        self._since_any = 0
        self._since_model *= is_not(tell_model)
