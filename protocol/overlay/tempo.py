"""How a peer's period compares with the others', each of which names its own in its messages."""

from statistics import fmean, median_high

from gossip_learning.protocol.overlay.view import LIFETIME_IN_PERIODS, VIEW_SIZE
from gossip_learning.protocol.wire.address import Address

# Periods up to this many times apart learn as equals. Any claim beyond it counts as this.
MAX_RATIO = 10


class Tempo:
    """Times are in milliseconds. If all periods are equal, every ratio is exactly 1."""

    def __init__(self, period: float) -> None:
        self.period = max(round(period * 1000), 1)
        # How many of its cycles pass while the others send one message each; at least 1.
        self.patience = 1.0
        # How many times as often as this peer the median peer claims to send.
        self.usual_speed = 1.0
        # Whether every period that it has ever been told was its own.
        self.is_uniform = True
        # The latest senders: how many times as often as this peer each sends, and when it last did.
        self._heard: dict[Address, tuple[float, int]] = {}

    @property
    def is_out_of_step(self) -> bool:
        return _believed(self.usual_speed) != self.usual_speed

    def hear(self, source: Address, period: int, now: int) -> float:
        """Returns the source's speed. Only a message's first part names a `period`."""
        self.is_uniform &= period in (0, self.period)
        if period:
            self._heard.pop(source, None)
            self._heard[source] = self.period / period, now
            if len(self._heard) > VIEW_SIZE:
                del self._heard[next(iter(self._heard))]
        return 1.0 if self.is_uniform else _believed(self._heard.get(source, (1.0,))[0])

    def begin_cycle(self, now: int) -> None:
        self.patience = self.usual_speed = 1.0
        if self.is_uniform or all(speed == 1 for speed, _ in self._heard.values()):
            return
        lifetime = LIFETIME_IN_PERIODS * self.period
        claims = [
            v for v, then in self._heard.values() if now - then <= lifetime / min(_believed(v), 1)
        ]
        if speeds := list(map(_believed, claims)):
            self.usual_speed = median_high([1, *claims])
            self.patience = max(1 / fmean(speeds), 1)


def _believed(speed: float) -> float:
    return min(max(speed, 1 / MAX_RATIO), MAX_RATIO)
