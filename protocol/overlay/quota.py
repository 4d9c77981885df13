"""How often a peer takes each slice from one source, so that sending more often gains little."""

from collections.abc import Collection, Hashable

# An honest peer spreads one model a period over its view. A source gets this many times as much,
FAIR_SHARES = 3
# and may be this many models ahead of that.
BURST = 8
MIN_REMEMBERED = 32


class Quota:
    """A leaky bucket for each source and slice. Times are in periods."""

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
