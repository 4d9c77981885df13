"""A watcher's curve: its columns, its rates of traffic, and keeping it short."""

import csv
import io
import statistics
from collections.abc import Mapping, Sequence

from gossip_learning.testbed.experiment.evaluation import ESTIMATES
from gossip_learning.testbed.experiment.results import Point
from gossip_learning.testbed.experiment.spreadsheet import as_text
from gossip_learning.testbed.watch.reading import Reading

# Past this many points the older half of the curve is thinned, except for its very beginning.
MAX_POINTS = 4000
FIRST_POINTS = 100
# Each with the counter of the status that it comes from.
RATES = {
    "sent_per_second": "sent",
    "received_per_second": "received",
    "bytes_per_second": "sent_bytes",
}
COLUMNS = (
    "seconds",
    "cycle",
    "error",
    "voted_error",
    "similarity",
    "datagrams_per_peer",
    "bytes_per_peer",
    "up",
    "down",
    "sampled",
    "log_loss",
    "auc",
    *ESTIMATES,
    "precision",
    "recall",
    "error_low",
    "error_high",
    *RATES,
    "events",
)


def traffic(up: Mapping[str, Reading], before: Mapping[str, Reading]) -> Point:
    """Means over the peers. One that has restarted counts from zero, so it gives no rate."""
    point: Point = {}
    if up:
        point["datagrams_per_peer"] = statistics.fmean(now.status.sent for now in up.values())
        point["bytes_per_peer"] = statistics.fmean(now.status.sent_bytes for now in up.values())
    pairs = [
        (now, then)
        for url, now in up.items()
        if (then := before.get(url)) and now.at > then.at and not now.has_restarted_since(then)
    ]
    for rate, counter in RATES.items() if pairs else ():
        point[rate] = statistics.fmean(
            (getattr(now.status, counter) - getattr(then.status, counter)) / (now.at - then.at)
            for now, then in pairs
        )
    return point


def extend(curve: list[Point], point: Point) -> None:
    """Thinning spares the points with events, unless there are hardly any others."""
    if len(curve) >= MAX_POINTS:
        older = range(FIRST_POINTS, MAX_POINTS // 2)
        plain = [place for place in older if not curve[place]["events"]]
        for place in reversed((plain if len(plain) >= FIRST_POINTS else older)[::2]):
            del curve[place]
    curve.append(point)


def to_csv(curve: Sequence[Point]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(point | {"events": as_text("; ".join(point["events"]))} for point in curve)
    return text.getvalue()
