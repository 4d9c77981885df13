"""A peer's status, and the use of its predictions, for Prometheus."""

from collections.abc import Callable, Iterator
from math import nan
from time import perf_counter

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from gossip_learning.peer.status import Status
from gossip_learning.protocol.errors import Reason

BUCKETS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Metrics(Collector):
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self.predictions = 0
        name, meaning = "gossip_prediction_errors", "Requests for predictions that failed"
        self._errors = Counter(name, meaning, ["code"], registry=registry)
        for code in (400, 500, 503):  # or a query for their rate would miss the first
            self._errors.labels(code)
        name, meaning = "gossip_prediction_duration_seconds", "From the headers to the answer"
        self._duration = Histogram(name, meaning, buckets=BUCKETS, registry=registry)

    @web.middleware
    async def measured(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        started = perf_counter()
        response = await handler(request)
        if request.path == "/v1/predict":
            self._duration.observe(perf_counter() - started)
            if response.status != 200:
                self._errors.labels(response.status).inc()
        return response

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield InfoMetricFamily("gossip_build", "The release", {"version": status["version"]})
        for name, meaning, count in (
            ("predictions", "Instances answered", self.predictions),
            ("cycles", "Gossip cycles since the start", status["cycle"]),
            ("datagrams_sent", "Datagrams sent", status["sent"]),
            ("sent_bytes", "Bytes of UDP payload sent", status["sent_bytes"]),
            ("send_errors", "Datagrams that could not be sent", status["send_errors"]),
            ("datagrams_received", "Datagrams accepted", status["received"]),
            ("records_pushed_out", "Records that --capacity has pushed out", status["pushed_out"]),
        ):
            yield CounterMetricFamily(f"gossip_{name}", meaning, count)
        for name, meaning, value in (
            ("model_age", "The freshest model's age", status["model_age"]),
            ("records", "Records held", status["records"]),
            ("estimated_peers", "The swarm's peers", status["estimated_peers"]),
            ("estimated_records", "The swarm's records", status["estimated_records"]),
            ("estimated_error", "The swarm's 0-1 error or RMSE, or NaN", status["estimated_error"]),
            ("view_size", "Peers in the view", len(status["view"])),
            ("reachable", "0 if it hears only replies, or nothing", bool(status["reachable"])),
            ("problem", "1 if the status has one", bool(status["problem"])),
        ):
            yield GaugeMetricFamily(f"gossip_{name}", meaning, nan if value is None else value)
        meaning = "Datagrams dropped and models refused"
        rejected = CounterMetricFamily("gossip_datagrams_rejected", meaning, labels=["reason"])
        for reason in Reason:
            rejected.add_metric([reason], status["rejected"].get(reason, 0))
        meaning = "The share of records whose value is missing, unlisted or outside"
        shares = GaugeMetricFamily("gossip_feature_share", meaning, labels=["feature", "state"])
        for name, states in status["features"].items():
            for state in ("missing", "unlisted", "outside"):
                shares.add_metric([name, state], states[state])
        yield from (rejected, shares)
