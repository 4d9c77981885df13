"""The fault proxy, between real sockets."""

import asyncio
import json
import socket
import time
from contextlib import ExitStack

import pytest

from gossip_learning.peer.network import hosts
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.testbed.proxy.relay import LOOPBACK, ProxyFaults, Relay
from gossip_learning.testbed.proxy.service import ANY_PORT
from support.processes import (
    assert_nothing_more_is_taken,
    command,
    eventually,
    http,
    refusal,
    wait_for,
)


class Station(asyncio.DatagramProtocol):
    def __init__(self):
        self.inbox = []

    def connection_made(self, transport):
        self.transport = transport
        self.address = address.pack(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, source):
        self.inbox.append((time.monotonic(), envelope.unwrap(data)))


@pytest.fixture
async def network():
    with ExitStack() as stack:

        async def build(faults):
            loop = asyncio.get_running_loop()
            relay = Relay(hosts.bind(ANY_PORT, socket.SOCK_DGRAM), ProxyFaults(**faults), LOOPBACK)
            await relay.open()
            stack.callback(relay.close)
            a, b = [(await loop.create_datagram_endpoint(Station, ANY_PORT))[1] for _ in "ab"]
            stack.callback(a.transport.close)
            stack.callback(b.transport.close)

            async def send(payload, origin=b""):
                a.transport.sendto(
                    envelope.wrap(b.address, origin, payload), hosts.bound_to(relay.sock)
                )
                await asyncio.sleep(0)
                await asyncio.sleep(0)

            return relay, a, b, send

        yield build


async def test_it_drops_delays_reorders_and_duplicates_as_asked(network):
    relay, a, b, send = await network({"drop": 0.5, "delay": (0.05, 0.25), "duplicate": 0.2})
    sent_at = []

    def all_arrived():
        counts = relay.line.statistics()
        wanted = {"offered": len(sent_at), "queued": 0, "forwarded": len(b.inbox)}
        return wanted.items() <= counts.items()

    for n in range(2000):
        sent_at.append(time.monotonic())
        await send(n.to_bytes(2))
        # After a stall the relay sends all that it holds at once, which must fit b's socket buffer.
        if len(sent_at) % 200 == 0:
            await eventually(all_arrived)
    numbers = [int.from_bytes(opened.datagram) for _, opened in b.inbox]
    assert (
        len(set(numbers))
        == 2000 - relay.line.statistics()["dropped"]
        == pytest.approx(1000, abs=80)
    )
    assert len(numbers) - len(set(numbers)) == pytest.approx(200, abs=50)
    assert numbers != sorted(numbers)
    delays = [arrived - sent_at[n] for (arrived, _), n in zip(b.inbox, numbers, strict=True)]
    assert min(delays) >= 0.05
    assert max(delays) >= 0.24
    assert {opened.origin for _, opened in b.inbox} == {a.address}


async def test_corruption_flips_one_bit(network):
    _, _, b, send = await network({"corrupt": 1})
    await send(bytes(50))
    await eventually(lambda: b.inbox)
    assert int.from_bytes(b.inbox[0][1].datagram).bit_count() == 1


async def test_a_partition_holds_until_it_is_lifted(network):
    relay, a, b, send = await network({})
    relay.set_faults(ProxyFaults(partition=[[address.show(a.address)]]))
    await send(b"cut")
    await eventually(lambda: relay.line.statistics()["partitioned"])
    relay.set_faults(ProxyFaults(partition=[["127.0.0.0/8"]]))
    await send(b"same side")
    await eventually(lambda: b.inbox)
    assert [opened.datagram for _, opened in b.inbox] == [b"same side"]


async def test_the_queue_is_bounded(network, monkeypatch):
    monkeypatch.setattr("gossip_learning.testbed.experiment.faults.MAX_QUEUE_BYTES", 10_000)
    relay, _, _, send = await network({"delay": (60, 60)})
    for _ in range(50):
        await send(bytes(1000))
    await eventually(lambda: relay.line.statistics()["offered"] == 50)
    assert (relay.line.statistics()["queued"], relay.line.statistics()["overflowed"]) == (7, 43)


async def test_it_is_no_open_relay_and_makes_no_loops(network):
    relay, a, b, send = await network({})
    await send(b"forged origin", origin=a.address)
    await eventually(lambda: relay.line.statistics()["refused"] == 1)
    narrow = Relay(
        hosts.bind(ANY_PORT, socket.SOCK_DGRAM), ProxyFaults(), [address.show(a.address)]
    )
    await narrow.open()
    for sender, target in ((a, b), (b, a)):
        sender.transport.sendto(
            envelope.wrap(target.address, b"", b"x"), hosts.bound_to(narrow.sock)
        )
    await eventually(lambda: narrow.line.statistics()["refused"] == 2)
    narrow.close()
    assert a.inbox == b.inbox == []


def test_daemons_gossip_through_it_and_its_faults_change_while_it_runs(processes, task_file):
    proxy = processes.start(
        "gossip-testbed", "proxy", "--listen=127.0.0.1:0", "--control=127.0.0.1:0"
    )
    via, url = proxy.expect(r"relaying on (\S+) .* control on (\S+)").groups()
    seed = processes.daemon(task_file, "a", "--via", via).ready()
    other = processes.daemon(task_file, "b", "--via", via, "--join", seed.address).ready()
    wait_for(lambda: seed.status()["view"] == [other.address])

    def faults(*arguments):
        return command("gossip-testbed", "faults", "--url", url, "--json", *arguments)

    assert json.loads(faults("--drop", 1, "--delay", "1:2").stdout)["faults"]["delay"] == [1, 2]
    wait_for(lambda: seed.status()["view"] == [])
    assert "drop" in refusal(faults("--drop", 2))
    assert (
        http(f"{url}/v1/faults", {"drop": 0}, "PATCH", {"Origin": "http://site.example"})[0] == 403
    )
    changes = [(method, f"{url}/v1/faults", {"drop": 0}) for method in ("PATCH", "PUT")]
    reads = [("GET", url + path, None) for path in ("/v1/faults", "/healthz")]
    assert_nothing_more_is_taken(changes + reads)
    assert http(f"{url}/v1/faults")[1]["faults"]["drop"] == 1
    shown = command("gossip-testbed", "faults", "--url", url)
    assert (shown.returncode, shown.stdout[:17]) == (0, "faults: drop 1.0,")
    assert json.loads(faults("--clear").stdout)["counts"]["dropped"] > 0
    wait_for(lambda: seed.status()["view"] == [other.address])
    assert "--token-file" in refusal(command("gossip-testbed", "proxy", "--control=0.0.0.0:0"))
