"""A port on a link whose other hosts are switched off, in a network namespace of its own."""

import asyncio
import ctypes
import errno
import os
import shutil
import socket
from contextlib import asynccontextmanager

import pytest

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.network.udp import Endpoint
from gossip_learning.protocol.wire import address, envelope
from gossip_learning.testbed.proxy.relay import ProxyFaults, Relay
from support.processes import eventually, run, succeeds
from support.tasks import make_node

pytestmark = pytest.mark.lan

CLONE_NEWNET = 0x40000000
PORT = 7470
V4, V6 = "10.80.0.", "fd00:80::"
# One cycle of a wide model.
BURST = [bytes([n]) * 1200 for n in range(32)]


@pytest.fixture(autouse=True)
def link():
    """Moves this thread, and so its sockets and its commands, there and back."""
    tools = all(map(shutil.which, ("ip", "tc")))
    if os.geteuid() or not tools or not succeeds("unshare", "--net", "true"):
        pytest.skip("a link needs root and iproute2")
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as home:
        assert libc.unshare(CLONE_NEWNET) == 0
        try:
            for line in (
                "link set lo up",
                "link add eth0 up type veth peer switch",
                "link set switch up",
                f"address add {V4}1/24 dev eth0",
                f"address add {V6}1/64 dev eth0 nodad",
                # The kernel gives up on a host after 3 s. Here it outlasts the slowest test.
                "ntable change name arp_cache dev eth0 retrans 600000",
                "ntable change name ndisc_cache dev eth0 retrans 600000",
            ):
                run("ip", *line.split())
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def udp(host, port=PORT):
    return hosts.bind(HostPort(host, port), socket.SOCK_DGRAM)


@asynccontextmanager
async def opened(port):
    await port.open()
    try:
        yield port
    finally:
        port.close()


def to_the_dead(network):
    return [(address.pack(f"{network}{n}", PORT), each) for n in range(10, 20) for each in BURST]


def assert_full(port, target):
    with pytest.raises(BlockingIOError):
        port.sock.sendto(b"", port.to_socket_address(target))


async def receive(sock):
    async with asyncio.timeout(30):
        return await asyncio.get_running_loop().sock_recvfrom(sock, 2000)


@pytest.mark.parametrize(("listen", "network"), [("0.0.0.0", V4), ("::", V4), (f"{V6}1", V6)])
@pytest.mark.slow
async def test_a_dead_host_costs_a_peer_only_its_own_datagrams(listen, network):
    here = f"{network}1"
    with udp(here, 0) as live:
        target = address.pack(*hosts.bound_to(live))
        async with opened(Endpoint(make_node(), udp(listen))) as peer:
            peer.send(to_the_dead(network))
            assert_full(peer, target)
            for datagram in BURST:
                peer.send([(target, datagram)])
                data, source = await receive(live)
                assert (data, source[:2]) == (datagram, (here, PORT))
            assert peer.send_errors == 0
            with socket.socket(live.family, socket.SOCK_DGRAM) as other:
                for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
                    other.setsockopt(socket.SOL_SOCKET, option, True)
                with pytest.raises(OSError, match="already in use"):
                    other.bind((here, PORT))


@pytest.mark.slow
async def test_a_dead_host_costs_the_proxy_only_its_own_datagrams():
    with udp(f"{V4}1", 0) as live:
        target = address.pack(*hosts.bound_to(live))
        async with opened(Relay(udp(f"{V4}1"), ProxyFaults(), [f"{V4}0/24"])) as relay:
            for destination, datagram in [*to_the_dead(V4), (target, BURST[0])]:
                live.sendto(envelope.wrap(destination, b"", datagram), (f"{V4}1", PORT))
                await asyncio.sleep(0)
            assert envelope.unwrap((await receive(live))[0]).datagram == BURST[0]
            assert_full(relay, target)


async def test_what_arrives_in_the_middle_of_such_a_send_is_not_lost():
    """A datagram to oneself does. By a hash of its ports, the spare socket gets every other one."""
    for port in range(PORT, PORT + 20):
        itself, node = address.pack(f"{V4}1", port), make_node()
        async with opened(Endpoint(node, udp(f"{V4}1", port))) as peer:
            peer.send(to_the_dead(V4))
            assert_full(peer, itself)
            peer.send([(itself, b"junk")])
            await eventually(lambda node=node: any(node.counters.rejected.values()))


@pytest.mark.parametrize(("listen", "network"), [("0.0.0.0", V4), ("::", V4), ("::", V6)])
async def test_what_a_slow_link_drops_is_counted(listen, network):
    run("ip", "neighbour", "add", f"{network}2", "lladdr", "02:00:00:00:00:02", "dev", "eth0")
    slow = "tbf rate 1kbit burst 2k limit 300k"
    run("tc", "qdisc", "add", "dev", "eth0", "root", *slow.split())
    async with opened(Endpoint(make_node(), udp(listen))) as peer:
        peer.send([(address.pack(f"{network}2", PORT), BURST[0])] * 500)
        assert peer.send_errors > 200
        assert peer.last_send_error.errno == errno.ENOBUFS
