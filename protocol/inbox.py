"""Checks each datagram whole before a peer acts on it, and limits what one sender can bring."""

from collections.abc import Collection, Hashable, Iterator

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.overlay.interface import Overlay
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire.address import Address, is_possible
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.freshness import Freshness
from gossip_learning.protocol.wire.message import NONE_WANTED, VIEW, Message, unpack

# An honest peer spreads one model a period over its view. A source gets this many times as much,
FAIR_SHARES = 3
# and may be this many models ahead of that.
BURST = 8
MIN_REMEMBERED = 32
# A message's source, when it was sent, and when it came.
Arrival = tuple[Address, float, float]


class Quota:
    """How often a peer takes each slice from one source, so that sending more often gains little.

    A leaky bucket for each source and slice. Times are in periods.
    """

    def __init__(self) -> None:
        # How many models each holds, and as of when.
        self._buckets: dict[tuple[Hashable, int], tuple[float, float]] = {}
        self._room = MIN_REMEMBERED

    def admits(
        self,
        source: Hashable,
        slices: Collection[int],
        sent: float,
        now: float,
        view: int,
        speed: float = 1,
    ) -> bool:
        """Charges for the slices as of when they were `sent`, unless one is over its quota.

        `speed` is how many of the source's periods fit into one of these.
        """
        rate, charged = FAIR_SHARES * speed / max(view, 1), {}
        for index in slices:
            level, then = self._buckets.get((source, index), (0, sent))
            time = max(then, sent)
            level = max(level - rate * (time - then), 0) + 1
            if level - rate * (now - time) > BURST:
                return False
            charged[source, index] = level, time
        self._buckets |= charged
        if len(self._buckets) > self._room:
            self._buckets = {
                key: (level, then)
                for key, (level, then) in self._buckets.items()
                if level > rate * (now - then)
            }
            self._room = max(2 * len(self._buckets), MIN_REMEMBERED)
        return True


class Inbox:
    """Times are in seconds."""

    def __init__(
        self, compiled: CompiledTask, framer: Framer, overlay: Overlay, own_id: int, now: float
    ) -> None:
        self.freshness = Freshness(overlay.period)
        self._codecs, self._framer, self._overlay = compiled.layout.codecs, framer, overlay
        self._own_id, self._last_ticks = own_id, (now, now)
        # With a `Model`, each sender has quotas: on the models that it may send, on those that are
        # learned from, and on those that it is served. The paper's learners take and serve all.
        self._has_quotas = compiled.learner.is_model
        self._sent, self._learned, self._served = Quota(), Quota(), Quota()
        # The latest of each slice from a slower peer: its source, and how often to take it again.
        self._repeats: dict[int, tuple[Address, Slice, int]] = {}

    def on_tick(self, now: float) -> None:
        self._last_ticks = (self._last_ticks[1], now)

    def open(self, now: float, datagram: bytes, source: Address) -> tuple[Message, int] | None:
        """The message and when it was sent, in milliseconds; None if this peer sent it itself."""
        if not is_possible(source):
            raise DatagramError(Reason.BAD_ADDRESS)
        message, clock = unpack(self._framer.unwrap(datagram), self._codecs), int(now * 1000)
        if not self._overlay.accepts(message, source):
            raise DatagramError(Reason.NOT_A_NEIGHBOUR)
        lag = self.freshness.admit(message, clock)
        if message.sender == self._own_id:
            self._overlay.claim(message.destination)
            return None
        tempo = self._overlay.tempo
        speed = tempo.hear(source, message.period, clock)
        # Count a message at the time it was sent, so that a backlog does not look like a flood.
        # The sender reports that time, so trust it only back to this peer's last two ticks.
        arrival = source, max(now - lag / 1000, self._last_ticks[0]), now
        if not self._admits(self._sent, message.slices, arrival, max(speed, 1)):
            raise DatagramError(Reason.FLOODING)
        if not self._admits(self._served, message.wanted, arrival, max(speed, 1)):
            message.wanted = NONE_WANTED
        if not tempo.is_uniform:
            # A sender may have any period, but claiming a short one must not gain it influence.
            allowance = 1 / FAIR_SHARES if speed > max(tempo.usual_speed, 1) else 1
            if not self._admits(self._learned, message.slices, arrival, allowance):
                message.slices = {}
            if message.kind != VIEW and (times := round(1 / speed) - 1) > 0:
                self._repeats |= {n: (source, model, times) for n, model in message.slices.items()}
        return message, clock - lag

    def repeats(self, now: float) -> Iterator[tuple[int, Slice]]:
        """A slower peer's model is taken again in each cycle that its sender sits out.

        Its records then count about as much as if it had kept pace, at no cost to it. One harder
        push would not do: a small swarm undoes that long before the next.
        """
        due, self._repeats = self._repeats, {}
        for index, (source, earlier, times) in due.items():
            model = earlier.a_cycle_later()
            if times > 1:
                self._repeats[index] = source, model, times - 1
            if self._admits(self._learned, [index], (source, now, now), 1):
                yield index, model

    def _admits(self, quota: Quota, slices: Collection[int], came: Arrival, speed: float) -> bool:
        if not (self._has_quotas and slices):
            return True
        (source, sent, now), period, view = came, self._overlay.period, self._overlay.spread
        return quota.admits(source, slices, sent / period, now / period, view, speed)
