"""Real `gossip-peer` processes: how fast they answer, and what they cost when busy or idle."""

import json
import os
import random
import re
import subprocess
import sys
import time
import timeit
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import psutil

from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.http.client import Client
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.optimiser.schedule import LINGER
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire.keys import KEY_SIZE, spell_key
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.studies.bench import Figure, http_load
from gossip_learning.testbed.swarm.machine import Process

BATCH, ROUNDS = 1000, 7
# Together they have enough records to take steps.
BUSY_DAEMONS, BUSY_RECORDS, BUSY_PERIOD = 4, 3, 0.02
TEXT_CLASSES, TEXT_RECORDS = 10, 10
DEPENDENCIES = "import numpy, msgpack, uvloop, aiohttp.web, sqlite3, pydantic.main, nacl.bindings"
_READY = re.compile(r"gossip on (\S+),.* http://(\S+);")


class Daemon(NamedTuple):
    process: psutil.Process
    gossip: str
    http: HostPort
    start_seconds: float

    def status(self) -> Any:
        return Client(f"http://{self.http}", None).call("GET", "/v1/status")

    def usage(self) -> list[float]:
        """Its CPU seconds, cycles, received datagrams and sent bytes."""
        counts = map(self.status().get, ("cycle", "received", "sent_bytes"))
        return [sum(self.process.cpu_times()[:2]), *counts]


def prediction_rates(dataset: Dataset, seconds: float) -> Iterator[Figure]:
    # As lists where they can be: a client that wants speed does not repeat the names.
    rows = [[row["features"].get(f.name) for f in dataset.task.features] for row in dataset.test]
    instances = [r[0] if isinstance(r[0], dict | list) and len(r) == 1 else r for r in rows]

    def body(count: int, **more: bool) -> bytes:
        return json.dumps({"instances": [*islice(cycle(instances), count)], **more}).encode()

    async def in_turns(peer: HostPort) -> list[list[float]]:
        """Rounds alternate, so that a drift in speed hits all alike."""
        with closing(Process()) as helper:
            loads = [(await helper.call(http_load.serve_constant), body(1)), (peer, body(1))]
            loads += [(peer, body(1, personal=True)), (peer, body(BATCH))]
            return [
                [await http_load.requests_per_second(*load, seconds / ROUNDS) for load in loads]
                for _ in range(ROUNDS)
            ]

    with _swarm(dataset.task, [dataset.train[:100]]) as [peer]:
        floor, single, personal, batches = np.median(run_loop(in_turns(peer.http)), 0).tolist()
    yield Figure("floor_requests_per_second", floor)
    yield Figure("predictions_per_second", single, f"{single / floor:.2f} x the floor")
    yield Figure("personal_predictions_per_second", personal, f"{personal / single:.2f} x single")
    batched = BATCH * batches
    yield Figure("batched_predictions_per_second", batched, f"{batched / single:.1f} x single")


def busy(dataset: Dataset, seconds: float, until_quiet: bool) -> Iterator[Figure]:
    """What a running daemon costs in all, while it learns and once its swarm has settled."""
    shares = [dataset.train[n::BUSY_DAEMONS][:BUSY_RECORDS] for n in range(BUSY_DAEMONS)]
    with _swarm(dataset.task, shares, BUSY_PERIOD, warm_up=seconds / 4) as daemons:
        spent, _, received, _ = _used(daemons, seconds)
        remark = f"{BUSY_DAEMONS} daemons, period {BUSY_PERIOD} s"
        yield Figure("running_us_per_datagram", 1e6 * spent / max(received, 1), remark)
        if until_quiet:
            while daemons[0].status()["sharing"] == "learning":
                time.sleep(1)
            time.sleep(5 * LINGER * BUSY_PERIOD)
            spent, cycles, _, sent = _used(daemons, seconds)
            yield Figure("resting_us_per_cycle", 1e6 * spent / cycles, f"{sent / cycles:.0f} bytes")


def _used(daemons: Sequence[Daemon], seconds: float) -> Any:
    before = [each.usage() for each in daemons]
    time.sleep(seconds)
    return np.subtract([each.usage() for each in daemons], before).sum(axis=0)


def waits_beside_text(seconds: float, period: float) -> Figure:
    """Two daemons learn ten classes of made-up text, while one is asked for single predictions."""
    rng, features = random.Random(0), [{"name": "text", "kind": "text"}]
    label = {"classes": [*range(TEXT_CLASSES)]}
    task = Task.from_dict({"name": "text", "label": label, "features": features})

    def record(n: int) -> Record:
        words = " ".join(f"w{rng.randrange(50_000)}" for _ in range(200))
        return {"features": [words], "label": n % TEXT_CLASSES}

    shares = [[record(n) for n in range(TEXT_RECORDS)] for _ in range(2)]
    return waits("wide", Dataset(task, shares, [record(0)]), seconds, period)


def waits(name: str, dataset: Dataset, seconds: float, period: float, *flags: str) -> Figure:
    body = json.dumps({"instances": [dataset.test[0]["features"]]}).encode()
    with _swarm(dataset.task, dataset.shares, period, 8 * period, flags) as daemons:
        found = run_loop(http_load.waits(daemons[1].http, body, seconds))
    remark = f"the median is {1e3 * np.median(found):.1f} ms"
    return Figure(f"{name}_prediction_p99_ms", 1e3 * float(np.quantile(found, 0.99)), remark)


def idle(dataset: Dataset, seconds: float) -> Iterator[Figure]:
    """Idle means that nobody queries it. It learns with one other daemon, once a second."""
    importing = partial(subprocess.run, [sys.executable, "-c", DEPENDENCIES], check=True)
    floor = min(timeit.repeat(importing, number=1, repeat=3))
    yield Figure("floor_import_seconds", floor)
    shares = [dataset.train[:9], dataset.train[-1:]]
    with _swarm(dataset.task, shares, warm_up=seconds / 2) as [seed, peer]:
        start = min(seed.start_seconds, peer.start_seconds)
        yield Figure("daemon_start_seconds", start, f"{start / floor:.1f} x the floor")
        yield Figure("daemon_cpu_percent", peer.process.cpu_percent(interval=seconds))
        yield Figure("daemon_resident_mib", peer.process.memory_info().rss / 2**20)


@contextmanager
def _swarm(
    task: Task,
    shares: Sequence[Sequence[Record]],
    period: float = 1,
    warm_up: float = 0,
    flags: Sequence[str] = (),
) -> Iterator[list[Daemon]]:
    """A daemon for each share, under one key. The first is the others' seed."""
    with TemporaryDirectory() as folder, ExitStack() as stack:
        Path(folder, "task.toml").write_text(task.to_toml(), encoding="utf-8")
        Path(folder, "key").write_text(spell_key(os.urandom(KEY_SIZE)))
        daemons: list[Daemon] = []
        for n, records in enumerate(shares):
            Path(folder, f"records{n}").write_text("\n".join(map(json.dumps, records)))
            words = [sys.executable, "-m", "gossip_learning.peer", "run", "--task=task.toml"]
            words += [f"--state=state{n}", f"--records=records{n}", f"--capacity={len(records)}"]
            words += ["--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--key-file=key", *flags]
            words += [f"--period={period}", *(f"--join={seed.gossip}" for seed in daemons[:1])]
            started = time.monotonic()
            process = subprocess.Popen(words, cwd=folder, stderr=subprocess.PIPE, text=True)
            stack.callback(stack.enter_context(process).terminate)
            if not (ready := next(filter(None, map(_READY.search, process.stderr or ())), None)):
                raise InputError("the daemon did not start")
            seconds, http = time.monotonic() - started, HostPort.parse(ready[2])
            daemons.append(Daemon(psutil.Process(process.pid), ready[1], http, seconds))
        time.sleep(warm_up)
        yield daemons
