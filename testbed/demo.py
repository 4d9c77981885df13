"""A swarm on the bundled breast-cancer data: one patient a peer, on real UDP sockets."""

import asyncio
import json
import logging
import shlex
import socket
from contextlib import AsyncExitStack, aclosing, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from gossip_learning.peer import monitor
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.peer import Peer
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.wire.keys import spell_key
from gossip_learning.testbed import console
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.documents import Point
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.proxy import service
from gossip_learning.testbed.proxy.relay import ProxyFaults
from gossip_learning.testbed.swarm.coordinator import Swarm
from gossip_learning.testbed.swarm.machine import Process
from gossip_learning.testbed.swarm.worker import Hosting
from gossip_learning.testbed.watch.dashboard import dashboard
from gossip_learning.testbed.watch.peers import Caller, Sources
from gossip_learning.testbed.watch.watcher import Watcher, keep_sampling

CYCLES = 50
# More than the usual tenth, and a typical split: on seed 0's, the central model makes no mistake.
DATA = DataOptions("breast-cancer", test_rows=150, seed=6)
# These also serve HTTP, for the dashboard and for questions. The rest live in a worker process.
WHOLE_PEERS = 12
API_PORT = 7471
DASHBOARD_PORT = 7480
# In the proxy's process, this keeps it open.
FOR_LIFE = AsyncExitStack()


async def run_demo(stay: bool) -> None:
    dataset = load(DATA)
    print(
        f"{len(dataset.shares)} peers each hold one patient's raw measurements (Wisconsin breast "
        f"cancer data) and gossip\nover encrypted UDP. Error is measured on {len(dataset.test)} "
        "other patients. The central model is\nlogistic regression on a server that has every "
        "record.\n"
    )
    # On a busy machine the whole peers outpace the hosted ones, and would blame a firewall for it.
    # The swarm itself warns when it falls behind.
    monitor.log.setLevel(logging.ERROR)
    hosted = replace(dataset, shares=dataset.shares[WHOLE_PEERS:])
    show, cycles = console.LiveCurve(dataset.baseline_error, as_json=False), [0]

    def on_point(point: Point) -> None:
        if cycles[-1] < CYCLES:
            show(point)
        cycles.append(point["cycle"] or 0)

    async with AsyncExitStack() as stack:
        via, controls = await stack.enter_context(closing(Process())).call(_start_proxy)
        hosting = Hosting(via=via, workers=1)
        swarm = await stack.enter_async_context(Swarm(hosted, Experiment(cycles=None), hosting))
        peers = await _start_whole_peers(stack, dataset, swarm, hosting)
        urls = tuple(str(peer.url) for peer in peers)
        caller = await stack.enter_async_context(aclosing(Caller(None)))
        yardstick = dataset.test, dataset.baseline_error
        watcher = Watcher(Sources(urls), caller, lambda _: yardstick, controls)
        page = await stack.enter_async_context(dashboard(watcher, _free(DASHBOARD_PORT)))
        print(f"Dashboard: {page}\n", flush=True)
        measuring = asyncio.create_task(swarm.measure(on_point, console.warn))
        sampling = asyncio.create_task(keep_sampling(watcher, max(swarm.period, 0.5)))
        stack.callback(measuring.cancel)
        stack.callback(sampling.cancel)
        # On a busy machine, that peer's model may be worth asking only some cycles later.
        while cycles[-1] < CYCLES or not peers[0].model_age:
            if cycles[-1] > 2 * CYCLES:
                raise InputError(f"the peer at {urls[0]} has no model yet")
            await _await_failure(measuring, sampling, seconds=swarm.period)
        _ask(peers[0], dataset.test[0])
        if stay:
            print(f"\nThe swarm stays up. Add faults and watch it cope at {page}; Ctrl-C ends it.")
            await _await_failure(measuring, sampling)


async def _start_proxy() -> tuple[HostPort, str]:
    """In a helper process. Returns its address, and the URL of its controls."""
    relay, url = await FOR_LIFE.enter_async_context(service.running(ProxyFaults()))
    return hosts.bound_to(relay.sock), url


async def _await_failure(*tasks: "asyncio.Task[object]", seconds: float | None = None) -> None:
    done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    for task in done:
        task.result()


async def _start_whole_peers(
    stack: AsyncExitStack, dataset: Dataset, swarm: Swarm, hosting: Hosting
) -> list[Peer]:
    key_file = Path(stack.enter_context(TemporaryDirectory())) / "swarm.key"
    key_file.write_text(spell_key(hosting.keys[0]))
    peers = []
    for number, [record] in enumerate(dataset.shares[:WHOLE_PEERS]):
        peer = Peer(
            dataset.task,
            listen="127.0.0.1:0",
            http=_free(0 if number else API_PORT),
            join=swarm.addresses[number],
            via=hosting.via,
            key_file=key_file,
            period=swarm.period,
            capacity=1,
        )
        await stack.enter_async_context(peer)
        await peer.teach(record["features"], record["label"])
        peers.append(peer)
    return peers


def _free(port: int) -> HostPort:
    """That port on loopback, or any if it is taken."""
    try:
        hosts.bind(HostPort("127.0.0.1", port), socket.SOCK_STREAM).close()
    except InputError:
        port = 0
    return HostPort("127.0.0.1", port)


def _ask(peer: Peer, record: Record) -> None:
    [prediction] = peer.predict([record["features"]])
    print(
        f"\nAsked about a patient that no peer has seen, one peer says {prediction['label']} "
        f"(probability {max(prediction['probabilities'].values()):.3f}).\n"
        f"The true diagnosis is {record['label']}. To ask it yourself:\n"
    )
    body = json.dumps({"instances": [[*record["features"].values()]]}, separators=(",", ":"))
    print(shlex.join(["curl", "-s", f"{peer.url}/v1/predict", "-d", body]), flush=True)
