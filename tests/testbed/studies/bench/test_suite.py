"""Whether `bench` measures what it says. How fast anything is, these tests leave to it."""

import asyncio
import json
import re
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.node import Node
from gossip_learning.testbed.studies.bench import gossip
from gossip_learning.testbed.studies.bench.http_load import requests_per_second, waits
from support.processes import command
from support.tasks import crowd

COSTS = [
    f"{mode}_us_per_datagram_{learner}"
    for mode in ("udp", "simulated", "nodes")
    for learner in ("auto", "pegasos")
]
FLOORS = dict.fromkeys(COSTS, "floor_us_per_datagram") | {
    "predictions_per_second": "floor_requests_per_second",
    "personal_predictions_per_second": "predictions_per_second",
    "batched_predictions_per_second": "predictions_per_second",
    "daemon_start_seconds": "floor_import_seconds",
}


@pytest.mark.system
@pytest.mark.slow
def test_the_benchmark_measures_everything_beside_its_floor():
    done = command("gossip-testbed", "bench", "iris", "--quick", "--peers", 50, "--json")
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    others = "daemon_us_per_datagram_auto daemon_cpu_percent"
    others += " kib_per_peer_auto kib_per_peer_pegasos daemon_resident_mib"
    others += " running_us_per_datagram wide_prediction_p99_ms"
    others += " network_gradient_ms network_cycle_ms network_round_ms network_prediction_p99_ms"
    others += " cluster_us_per_datagram cluster_added_cpu_percent cluster_added_start_seconds"
    assert figures.keys() == {*FLOORS, *FLOORS.values(), *others.split()}
    for key, floor in FLOORS.items():
        value, ratio = re.search(rf"(?m)^{key} +(\S+) (\S+) x ", done.stderr).groups()
        assert float(value.replace(",", "")) == pytest.approx(figures[key], abs=0.001)
        assert float(ratio) == pytest.approx(figures[key] / figures[floor], abs=0.051)
    # Python with numpy alone takes 25 MiB.
    assert 25 < figures["daemon_resident_mib"] < 100


def test_a_cost_is_the_runs_cpu_time_over_its_datagrams(monkeypatch):
    async def floor(count):
        return 4.0

    result = {"cpu_seconds": 3.0, "sent": 50_000, "peer_memory_bytes": 1 << 20, "peers": 64}
    monkeypatch.setattr(gossip, "_runs", lambda *_: [("udp", "auto", None)])
    monkeypatch.setitem(gossip.MODES, "udp", lambda *_: result)
    monkeypatch.setattr(gossip, "_floor_us", floor)
    figures = {f.key: f for f in gossip.gossip_costs(crowd(2), False, False, cycles=1)}
    assert figures["floor_us_per_datagram"].value == pytest.approx(4)
    assert figures["udp_us_per_datagram_auto"].value == pytest.approx(60)
    assert (
        figures["udp_us_per_datagram_auto"].remark
        == "15.00 x the floor, 46875.0 for a peer's cycle"
    )
    assert figures["kib_per_peer_auto"].value == 16


def test_a_daemons_cost_is_what_one_datagram_takes(monkeypatch):
    spent, receive = [0.0], Node.receive

    def costly(node, *arguments):
        spent[0] += 0.002
        return receive(node, *arguments)

    monkeypatch.setattr(Node, "receive", costly)
    monkeypatch.setattr(time, "thread_time", lambda: spent[0])
    assert gossip._in_daemons(crowd(2), cycles=10) == pytest.approx((0.002, 0.002))


@pytest.mark.parametrize("is_chunked", [False, True], ids=["with a length", "in chunks"])
async def test_the_rate_counts_the_requests_that_were_answered_and_no_errors(is_chunked):
    answered = 0

    async def chunks():
        for _ in range(40 if answered == 1 else 1):
            yield b"x" * 200_000

    async def handle(request):
        nonlocal answered
        if await request.read() != b"{}":
            return web.Response(status=400)
        answered += 1
        return web.Response(body=chunks() if is_chunked else b"x" * 10)

    async with RawTestServer(handle) as server:
        where, started = HostPort(server.host, server.port), time.monotonic()
        rate = await requests_per_second(where, b"{}", 0.1)
        assert answered / (time.monotonic() - started) <= rate <= answered / 0.1
        with pytest.raises(InputError, match="400"):
            await requests_per_second(where, b"[]", 10)


async def test_a_stall_counts_for_every_request_that_was_due_meanwhile():
    pauses = iter([0.2])

    async def handle(request):
        await asyncio.sleep(next(pauses, 0))
        return web.Response()

    async with RawTestServer(handle) as server:
        found = await waits(HostPort(server.host, server.port), b"{}", 0.1)
    assert len(found) == 5
    assert min(found) > 0.1
