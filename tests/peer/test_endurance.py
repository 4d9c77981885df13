"""Floods and crashes. `make test` runs the short forms and `make test-system` the full ones."""

import itertools
import random
import socket
import threading
from contextlib import closing, suppress
from http.client import HTTPException

import psutil
import pytest

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.optimiser.schedule import REST
from support.datagrams import bad_datagrams
from support.processes import http, wait_for
from support.tasks import TALL, people

BURST = 100


def test_a_flood_of_bad_datagrams_changes_nothing(processes, task_file):
    daemon = processes.daemon(task_file, "state").ready()
    http(f"{daemon.url}/v1/records", people(1)[0])
    wait_for(lambda: daemon.status()["model_age"] == REST)
    model, rng = http(f"{daemon.url}/v1/model"), random.Random(0)
    crafted = itertools.cycle(bad_datagrams())
    memory = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.connect(HostPort.parse(daemon.address))
        for sent in range(BURST, 100_001, BURST):
            for n in range(BURST):
                sock.send(next(crafted)[1] if n % 4 else rng.randbytes(rng.randrange(1, 1500)))
            assert http(f"{daemon.url}/v1/predict", {"instances": [TALL]})[0] == 200
            wait_for(
                lambda sent=sent: sum(daemon.status()["rejected"].values()) == sent, pause=0.001
            )
            memory[sent] = psutil.Process(daemon.pid).memory_info().rss
    assert set(daemon.status()["rejected"]) == {reason for reason, _ in bad_datagrams()}
    assert http(f"{daemon.url}/v1/model") == model
    assert daemon.status()["view"] == []
    assert memory[100_000] - memory[5_000] < 1 << 20
    assert len(daemon.log.splitlines()) < 40


@pytest.mark.parametrize(
    "kills",
    [5, pytest.param(200, marks=[pytest.mark.system, pytest.mark.slow, pytest.mark.timeout(1800)])],
)
def test_sigkill_while_teaching_loses_no_acknowledged_record(processes, task_file, tmp_path, kills):
    rng, numbers, acknowledged = random.Random(0), itertools.count(), set()
    for _ in range(kills):
        daemon = processes.daemon(task_file, "state", "--capacity", 100_000).ready()
        threading.Timer(rng.uniform(0.005, 0.1), daemon.kill).start()
        with suppress(OSError, HTTPException):
            for number in itertools.islice(numbers, 400):
                record = {"features": [number, 1], "label": "small"}
                assert http(f"{daemon.url}/v1/records", record)[0] == 200
                acknowledged.add(number)
        daemon.wait()
    with closing(Store(tmp_path / "state")) as store:
        assert {record["features"]["height"] for record in store.records()} >= acknowledged
    assert acknowledged


@pytest.mark.parametrize(
    "kills",
    [4, pytest.param(100, marks=[pytest.mark.system, pytest.mark.slow, pytest.mark.timeout(1800)])],
)
def test_sigkill_during_bulk_teaching_leaves_whole_requests(processes, task_file, tmp_path, kills):
    """Each request replaces half of the records of the one before, and adds as many."""
    rng, half, acknowledged = random.Random(0), 200, 0

    def request(number):
        ids = range(number * half, (number + 2) * half)
        return [
            {"features": {"height": n, "weight": number}, "label": "small", "id": str(n)}
            for n in ids
        ]

    for _ in range(kills):
        daemon = processes.daemon(task_file, "state", "--capacity", 5000).ready()
        threading.Timer(rng.uniform(0.05, 0.4), daemon.kill).start()
        with suppress(OSError, HTTPException):
            for number in range(acknowledged, acknowledged + 50):  # the first may be a retry
                assert http(f"{daemon.url}/v1/records", {"records": request(number)})[0] == 200
                acknowledged += 1
        daemon.wait()
        possible = []
        for count in (acknowledged, acknowledged + 1):
            taught = {r["id"]: r for n in range(max(count - 30, 0), count) for r in request(n)}
            possible.append([*taught.values()][-5000:])
        with closing(Store(tmp_path / "state")) as store:
            assert store.records() in possible
    assert acknowledged
