"""Daemons at work: what a datagram costs them in all, and how long a prediction waits meanwhile."""

import json
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.http.client import Client
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.studies.bench.daemon import Daemon, daemon
from gossip_learning.testbed.studies.bench.figure import Figure
from gossip_learning.testbed.studies.bench.http_load import waits

# Together they have enough records to take steps.
BUSY_DAEMONS, BUSY_RECORDS, BUSY_PERIOD = 4, 3, 0.02
TEXT_CLASSES, TEXT_RECORDS = 10, 10


def busy_daemons(dataset: Dataset, seconds: float) -> Figure:
    shares = [dataset.train[n::BUSY_DAEMONS][:BUSY_RECORDS] for n in range(BUSY_DAEMONS)]
    with _swarm(dataset.task, shares, BUSY_PERIOD, seconds / 4) as daemons:

        def totals() -> list[tuple[float, int]]:
            return [(sum(d.process.cpu_times()[:2]), _status(d)["received"]) for d in daemons]

        before = totals()
        time.sleep(seconds)
        spent, received = np.subtract(totals(), before).sum(axis=0)
    remark = f"{BUSY_DAEMONS} daemons, period {BUSY_PERIOD} s"
    return Figure("running_us_per_datagram", 1e6 * spent / max(received, 1), remark)


def waits_beside_text(seconds: float, period: float) -> Figure:
    """Two daemons learn ten classes of made-up text, while one is asked for single predictions."""
    rng, features = random.Random(0), [{"name": "text", "kind": "text"}]
    label = {"classes": [*range(TEXT_CLASSES)]}
    task = Task.from_dict({"name": "text", "label": label, "features": features})

    def record(n: int) -> Record:
        words = " ".join(f"w{rng.randrange(50_000)}" for _ in range(200))
        return {"features": [words], "label": n % TEXT_CLASSES}

    shares = [[record(n) for n in range(TEXT_RECORDS)] for _ in range(2)]
    body = json.dumps({"instances": [record(0)["features"]]}).encode()
    with _swarm(task, shares, period, 8 * period) as daemons:
        found = run_loop(waits(daemons[1].http, body, seconds))
    remark = f"the median is {1e3 * np.median(found):.1f} ms"
    return Figure("wide_prediction_p99_ms", 1e3 * float(np.quantile(found, 0.99)), remark)


@contextmanager
def _swarm(
    task: Task, shares: Sequence[Sequence[Record]], period: float, warm_up: float
) -> Iterator[list[Daemon]]:
    with ExitStack() as stack:
        daemons: list[Daemon] = []
        for records in shares:
            options = ["--key-file=key", *(f"--join={seed.gossip}" for seed in daemons[:1])]
            daemons.append(stack.enter_context(daemon(task, records, *options, period=period)))
        time.sleep(warm_up)
        yield daemons


def _status(of: Daemon) -> dict[str, int]:
    status: dict[str, int] = Client(f"http://{of.http}", None).call("GET", "/v1/status")
    return status
