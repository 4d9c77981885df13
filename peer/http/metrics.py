"""A peer's status, and the use of its predictions, in Prometheus's text format."""

from collections.abc import Iterator
from itertools import accumulate
from math import nan
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from gossip_learning.peer.http.usage import EDGES, Usage
from gossip_learning.protocol.errors import Reason

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_COUNTERS = {
    "cycle": ("cycles", "Gossip cycles since the start"),
    "sent": ("datagrams_sent", "Datagrams sent"),
    "sent_bytes": ("sent_bytes", "Bytes of UDP payload sent"),
    "send_errors": ("send_errors", "Datagrams that could not be sent"),
    "received": ("datagrams_received", "Datagrams accepted"),
    "pushed_out": ("records_pushed_out", "Records that --capacity has pushed out"),
}


class _StatusCollector(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield InfoMetricFamily("gossip_build", "The release", {"version": status["version"]})
        for key, (name, meaning) in _COUNTERS.items():
            yield CounterMetricFamily(f"gossip_{name}", meaning, status[key])
        rejected = CounterMetricFamily(
            "gossip_datagrams_rejected", "Datagrams dropped and models refused", labels=["reason"]
        )
        for reason in Reason:
            rejected.add_metric([reason], status["rejected"].get(reason, 0))
        yield rejected
        yield GaugeMetricFamily("gossip_model_age", "The freshest model's age", status["model_age"])
        yield GaugeMetricFamily("gossip_records", "Records held", status["records"])
        for what in ("peers", "records"):
            meaning = f"The swarm's {what}, as learned by gossip"
            yield GaugeMetricFamily(
                f"gossip_estimated_{what}", meaning, status[f"estimated_{what}"]
            )
        error = status["estimated_error"]
        meaning = "The swarm's 0-1 error or RMSE, as learned by gossip; NaN while unknown"
        yield GaugeMetricFamily("gossip_estimated_error", meaning, nan if error is None else error)
        yield GaugeMetricFamily("gossip_view_size", "Peers in the view", len(status["view"]))
        meaning = "0 if this peer hears only replies to its own datagrams, or nothing"
        yield GaugeMetricFamily("gossip_reachable", meaning, bool(status["reachable"]))
        yield GaugeMetricFamily(
            "gossip_problem", "1 if the status has one", bool(status["problem"])
        )
        meaning = "The share of records whose value is missing, unlisted or outside"
        shares = GaugeMetricFamily("gossip_feature_share", meaning, labels=["feature", "state"])
        for name, states in status["features"].items():
            for state, share in states.items():
                shares.add_metric([name, state], share)
        yield shares


class _UsageCollector(Collector):
    def __init__(self, usage: Usage) -> None:
        self._usage = usage

    def collect(self) -> Iterator[Metric]:
        usage = self._usage
        yield CounterMetricFamily("gossip_predictions", "Instances answered", usage.predictions)
        errors = CounterMetricFamily(
            "gossip_prediction_errors", "Requests for predictions that failed", labels=["code"]
        )
        # The usual ones are there from the start, or a query for their rate would miss the first.
        for code in sorted({400, 500, 503, *usage.errors_by_status}):
            errors.add_metric([str(code)], usage.errors_by_status[code])
        yield errors
        yield HistogramMetricFamily(
            "gossip_prediction_duration_seconds",
            "From the headers of a request for predictions to its answer",
            list(zip([*map(str, EDGES), "+Inf"], accumulate(usage.buckets), strict=True)),
            usage.seconds,
        )


def exposition(status: dict[str, Any], usage: Usage) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    registry.register(_UsageCollector(usage))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
