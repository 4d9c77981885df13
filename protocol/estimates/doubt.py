"""How far a peer's running mean of the swarm's error may be from the error on new cases.

A peer shows that mean only while its doubt is within the TOLERANCE. Nothing here steers learning,
and nothing is sent. Errors are shares of wrong classes, or RMSEs over the label's spread.
"""

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Floats, Indices, greater, lesser

TOLERANCE = 0.05
# Whenever there is news, a copy of the mean follows it by this share. So the copy trails the
# mean about as far as the mean trails the truth.
FOLLOWING = 0.05
# The drift then keeps at least this share, so that a turning point does not pass for calm.
KEPT = 0.92


class Doubt:
    def __init__(self, peers: int) -> None:
        self._trailing = np.zeros(peers)
        # How far the mean has lately been from its copy. At 1, it may be anywhere.
        self._drift = np.ones(peers)

    def follow(self, rows: Indices, error: Floats, unit: Floats | float) -> None:
        """News has brought the mean to `error`. A drift of `unit` counts as 1."""
        trailing, drift = self._trailing[rows], self._drift[rows]
        trailing = trailing + greater(drift, FOLLOWING) * (error - trailing)
        self._trailing[rows] = trailing
        self._drift[rows] = greater(lesser(abs(error - trailing) / unit, 1.0), KEPT * drift)

    def start_again(self, rows: Indices) -> None:
        """The error may have jumped, as when most of the peer's records are new."""
        self._drift[rows] = 1.0

    def settle(self, rows: Indices) -> None:
        """No more news will come, so the mean is where it will stay."""
        self._drift[rows] = 0.0

    def is_small(
        self, rows: Indices, error: Floats, records: Floats, parameters: float, regression: bool
    ) -> Flags:
        """Three doubts add up as independent errors do: chance, overfitting and drift."""
        # Judged at the edge of the tolerance, or an error of zero would seem certain.
        edge = error + TOLERANCE
        variance = edge**2 if regression else 0.25 - greater(0.5 - edge, 0.0) ** 2
        # Chance is two standard errors. A model flatters its records by parameters over records.
        of_records = variance * (4 / records + (parameters / records) ** 2)
        return of_records + self._drift[rows] ** 2 <= TOLERANCE**2
