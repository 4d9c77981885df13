"""Counts a route's requests, its errors and the time that they take."""

from bisect import bisect_left
from collections import Counter

# The upper edges of the buckets, in seconds.
EDGES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Usage:
    def __init__(self) -> None:
        self.predictions = 0
        self.errors_by_status: Counter[int] = Counter()
        self.seconds = 0.0
        # The last has those beyond every edge.
        self.buckets = [0] * (len(EDGES) + 1)

    def note(self, status: int, seconds: float) -> None:
        self.seconds += seconds
        self.buckets[bisect_left(EDGES, seconds)] += 1
        if status != 200:
            self.errors_by_status[status] += 1
