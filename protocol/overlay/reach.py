"""Whether other peers can reach this one, judged by what arrives.

A peer that can be reached is sent about one message a cycle, and loss costs it more replies than
messages. So replies that keep outnumbering messages mean a NAT, a firewall or a wrong advertised
address. A few messages prove nothing: a NAT lets in the peers that were lately written to.
"""

# With nothing of a kind for this many cycles, a peer takes it that no more will come.
SILENT_CYCLES = 20
# Doubt rises by one with each reply and each cycle of replies only, and falls with a message.
MESSAGE_WORTH = 2
ASKING_DOUBT = 4
MAX_DOUBT = 16
# A hidden peer tries whether it still has to be, after pauses that double up to this.
MAX_TRIAL_PAUSE = 512


class Reach:
    def __init__(self) -> None:
        # Cycles since anything came, since a message that was no reply, and since a model.
        self.silence = SILENT_CYCLES + 1
        self._unvisited = self._unfed = 0
        self._doubt = 0
        # How much of a cycle has passed uncounted, and whether the present one counts.
        self._uncounted, self._is_counted = 0.0, True

    @property
    def hears_nothing(self) -> bool:
        return self.silence > SILENT_CYCLES

    @property
    def is_hidden(self) -> bool:
        """It then stays out of others' views."""
        return self._doubt == MAX_DOUBT or self.silence > 2 * SILENT_CYCLES

    @property
    def is_stale(self) -> bool:
        """Its model would then only hold the swarm back."""
        return self._unfed > SILENT_CYCLES

    @property
    def wants_model(self) -> bool:
        return self._doubt >= ASKING_DOUBT or max(self._unvisited, self._unfed) > SILENT_CYCLES

    @property
    def is_on_trial(self) -> bool:
        cycles = self._unvisited
        is_due = cycles.bit_count() == 1 or cycles % MAX_TRIAL_PAUSE == 0
        return is_due and self._doubt == MAX_DOUBT and cycles > SILENT_CYCLES

    def begin_cycle(self, patience: float = 1.0) -> None:
        """Among slower peers, only one in `patience` cycles counts, and only its reply."""
        is_counted, self._uncounted = divmod(self._uncounted + 1 / patience, 1)
        self._is_counted = bool(is_counted)
        if not is_counted:
            return
        self.silence += 1
        self._unvisited += 1
        self._unfed += 1
        if self._unvisited > SILENT_CYCLES and not self.hears_nothing:
            self._doubt = min(self._doubt + 1, MAX_DOUBT)

    def on_datagram(self, is_reply: bool, is_first_part: bool, tells_model: bool) -> None:
        """It `tells_model` if it has one, or is a reply that would have had the sender's."""
        if self.hears_nothing and not self._doubt:  # an outage is no sign of a firewall
            self._unvisited = 0
        self.silence = 0
        if tells_model:
            self._unfed = 0
        if is_reply:
            self._doubt = min(self._doubt + (is_first_part and self._is_counted), MAX_DOUBT)
        else:
            self._doubt = max(self._doubt - MESSAGE_WORTH * is_first_part, 0)
            self._unvisited = 0
