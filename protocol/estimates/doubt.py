"""How far a peer's running mean of the swarm's error may be from the error on new cases.

A peer shows that mean only while its doubt is within the TOLERANCE. Nothing here steers learning,
and nothing is sent. Errors are shares of wrong classes, or RMSEs over the label's spread.
"""

from gossip_learning.protocol.per_peer import PerPeer, State, maximum, minimum

TOLERANCE = 0.05
# Whenever there is news, a copy of the mean follows it by this share. So the copy trails the
# mean about as far as the mean trails the truth.
FOLLOWING = 0.05
# The drift then keeps at least this share, so that a turning point does not pass for calm.
KEPT = 0.92


class Doubt(State):
    def __init__(self) -> None:
        self._trailing: PerPeer = 0.0
        # How far the mean has lately been from its copy. At 1, it may be anywhere.
        self._drift: PerPeer = 1.0

    def follow(self, error: PerPeer, unit: PerPeer) -> None:
        """News has brought the mean to `error`. A drift of `unit` counts as 1."""
        trailing, drift = self._trailing, self._drift
        self._trailing = trailing = trailing + maximum(drift, FOLLOWING) * (error - trailing)
        self._drift = maximum(minimum(abs(error - trailing) / unit, 1.0), KEPT * drift)

    def start_again(self, chosen: PerPeer = True) -> None:
        """The error may have jumped, as when most of the peer's records are new."""
        self._drift = maximum(self._drift, 1.0 * chosen)

    def is_small(
        self, error: PerPeer, records: PerPeer, parameters: float, regression: bool
    ) -> PerPeer:
        """Three doubts add up as independent errors do: chance, overfitting and drift."""
        # Judged at the edge of the tolerance, or an error of zero would seem certain.
        edge = error + TOLERANCE
        variance = edge**2 if regression else 0.25 - maximum(0.5 - edge, 0.0) ** 2
        # Chance is two standard errors. A model flatters its records by parameters over records.
        of_records = variance * (4 / records + (parameters / records) ** 2)
        return of_records + self._drift**2 <= TOLERANCE**2
