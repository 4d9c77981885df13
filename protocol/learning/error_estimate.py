"""How often a swarm's models are wrong, as each peer learns it by gossip and with no test set.

A peer scores each arriving model on its records before it learns from them, and passes on a running
mean of that and of what it has heard. Means are sums over a sum of records, all averaged alike. So
every record counts the same whoever holds it, and a newcomer's zeros say nothing.

What a peer shows is a running mean of what it has heard, in which its own records have no more say
than any others. The loss's curvature travels along, for `Learner.assess`.
"""

import numpy as np

from gossip_learning.protocol.learning.model import Floats, Indices, Integers

# The share of what a peer passes on that is its latest score, and of what it shows that is the
# latest mean heard.
SCORE_RATE = 0.1
SHOWN_RATE = 0.1
# The first reports may be of a single record, and so say 0 or 1.
FEWEST_REPORTS = 5
# No peer holds more records, so a forged weight fades as soon as an honest one could.
MAX_WEIGHT = 1 << 17
# A greater loss or curvature comes of a model that has overflowed.
MAX_LOSS = 1e70

# The columns of a report, and of the sums behind it.
ERROR, CURVATURE, WEIGHT = range(3)


class ErrorEstimate:
    """A row for each peer. A loss is 1 for a wrong class, or the square of a number's error."""

    def __init__(self, size: int, regression: bool) -> None:
        self._power = 2 if regression else 1
        self._largest = np.array([np.inf if regression else 1.0, np.inf, MAX_WEIGHT])
        self._passed, self._shown = np.zeros((2, size, 3))
        # What each peer passes on: the means of `_passed`. Without weight it says nothing.
        self.reports = np.zeros((size, 3))
        self._heard = np.zeros(size, np.int64)

    def estimates(self, peers: Indices) -> Floats:
        """The 0-1 error or the RMSE. NaN for a peer that has heard too little."""
        means = self._means(self._shown.take(peers, axis=0))
        is_known = (means[:, WEIGHT] > 0) & (self._heard[peers] >= FEWEST_REPORTS)
        return np.where(is_known, means[:, ERROR], np.nan)

    def curvatures(self, peers: Indices) -> Floats:
        """Zero for a peer that has heard of none."""
        return self._means(self._shown.take(peers, axis=0))[:, CURVATURE]

    def on_scores(self, peers: Indices, means: Floats, held: Integers) -> None:
        """Each of `peers`, named once, has found this mean loss and curvature on its records."""
        sums = np.column_stack([means, np.ones(len(peers))])
        sums = np.where(sums.sum(axis=1, keepdims=True) < MAX_LOSS, sums, 0.0) * held[:, None]
        self._pass_on(peers, sums, SCORE_RATE)

    def on_reports(self, peers: Indices, reports: Floats) -> None:
        """For peers named once."""
        heard = np.minimum(reports, self._largest)
        heard[:, ERROR] **= self._power
        heard[:, :WEIGHT] *= heard[:, WEIGHT:]
        self._pass_on(peers, heard, 0.5)
        _move(self._shown, peers, heard, SHOWN_RATE)
        self._heard[peers] += heard[:, WEIGHT] > 0

    def forget(self, peers: Indices) -> None:
        self._passed[peers] = self.reports[peers] = self._shown[peers] = self._heard[peers] = 0

    def _pass_on(self, peers: Indices, sums: Floats, rate: float) -> None:
        self.reports[peers] = self._means(_move(self._passed, peers, sums, rate))

    def _means(self, sums: Floats) -> Floats:
        sums[:, :WEIGHT] /= np.maximum(sums[:, WEIGHT:], 1e-300)
        sums[:, ERROR] **= 1 / self._power
        return sums


def _move(running: Floats, peers: Indices, sums: Floats, rate: float) -> Floats:
    """Also returns a copy of the new rows."""
    rows = running.take(peers, axis=0)
    running[peers] = rows = rows + rate * (sums - rows)
    return rows
