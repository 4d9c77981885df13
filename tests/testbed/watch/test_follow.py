"""`watch --follow` finds the swarm, and no view leads it out of the user's networks."""

import asyncio
import socket
from contextlib import AsyncExitStack, aclosing, closing
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit

from hypothesis import example, given
from hypothesis import strategies as st

from gossip_learning.peer import Peer
from gossip_learning.peer.http.bodies import reply
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, serving
from gossip_learning.peer.network import hosts
from gossip_learning.testbed.watch import views
from gossip_learning.testbed.watch.peers import Caller, Sources
from gossip_learning.testbed.watch.watcher import Watcher
from support.processes import eventually
from support.tasks import make_task
from support.watching import reading, sample_until

TOKEN = "a-token-of-one-word"
NETWORKS = [ip_network("10.0.0.0/9"), ip_network("fd00::/8"), ip_network("::/64")]
V4 = st.ip_addresses(v=4) | st.ip_addresses(network="10.0.0.0/8")
V6 = st.ip_addresses(v=6) | st.ip_addresses(network="fc00::/7")
HOSTS = V4.map(str) | V4.map("[::ffff:{}]".format) | V6.map("[{}]".format) | st.text(max_size=9)


@given(HOSTS, st.integers(0, 70_000), st.integers(0, 65_535))
@example("[::ffff:192.0.2.1]", 7470, 7470)
@example("[fd00::1%x]@192.0.2.1%y]", 7470, 7470)
@example("10.0.0.1", 65_535, 7470)
def test_fuzzed_views_lead_only_into_the_named_networks(host, port, udp_port):
    entry = views.parse_address(f"{host}:{port}")
    if url := entry and views.url_of(entry, "https://pi1:7471", udp_port, NETWORKS):
        parts = urlsplit(url)
        ip = ip_address(parts.hostname)
        assert any(ip in network for network in NETWORKS)
        assert not getattr(ip, "ipv4_mapped", None)
        assert (parts.scheme, parts.port) == ("https", port + 7471 - udp_port)


async def test_one_peer_leads_to_the_rest_and_the_token_to_nobody_else(tmp_path):
    (token_file := tmp_path / "token").write_text(TOKEN)
    asked = []

    async def stranger(request):
        asked.append((request.host, request.path, request.headers.get("Authorization")))
        return reply({"some": "other service"})

    async with AsyncExitStack() as stack:
        task, peers = make_task(period=0.05), []

        async def start(number, udp=0, tcp=None):
            peer = Peer(
                task,
                listen=f"127.0.0.{number}:{udp}",
                http=None if tcp is None else f"127.0.0.{number}:{tcp}",
                join=[peer.address for peer in peers[:1]],
                token_file=token_file,
            )
            peers.append(await stack.enter_async_context(peer))

        await start(2, 0, 0)
        udp, tcp = (urlsplit(url).port for url in (f"//{peers[0].address}", peers[0].url))
        for number in (3, 4):
            await start(number, udp, tcp)
        for number in (5, 9):  # only the first is within the network
            await start(number, udp)
            where = hosts.HostPort(f"127.0.0.{number}", tcp)
            sock = stack.enter_context(hosts.bind(where, socket.SOCK_STREAM))
            app = application(Guard(), [Route("*", "/{path:.*}", stranger)])
            await stack.enter_async_context(serving(app, sock))
        await eventually(lambda: len(peers[0].status()["view"]) == 4)
        await eventually(lambda: min(peer.status()["cycle"] for peer in peers) > 20)
        caller = await stack.enter_async_context(aclosing(Caller(TOKEN)))
        first = Sources([peers[0].url])
        with closing(watcher := Watcher(first, caller, None)):
            assert [(await watcher.sample())["up"] for _ in range(3)] == [1] * 3
        with closing(watcher := Watcher(first, caller, None, follow=[ip_network("127.0.0.0/29")])):
            await sample_until(watcher, lambda point: point["up"] == 3 and asked)
            await watcher.sample()
    assert set(watcher.peers) == {peer.url for peer in peers[:3]}
    assert asked == [(f"127.0.0.5:{tcp}", "/healthz", None)]
    assert [event for point in watcher.curve for event in point["events"]] == []


async def test_endless_views_are_followed_only_so_far(capsys):
    tried, up = [], {}

    async def is_served(url):
        tried.append(url)
        return True

    def add(url):
        view = [f"127.1.{len(up) % 250}.{n}:7470" for n in range(250)]
        up[url] = reading(urlsplit(url).hostname, view=view)

    add("http://127.0.0.1:7471")
    with closing(views.Follower([ip_network("127.0.0.0/8")], is_served)) as follower:
        for _ in range(18):
            before = len(tried)
            for url in {*follower.current(up, dict([*up.items()][-9:]))} - up.keys():
                add(url)
            await asyncio.sleep(0)
            assert len(tried) - before <= views.MAX_TRIES_AT_ONCE
    assert len(up) == len(tried) + 1 == views.MAX_PEERS
    assert capsys.readouterr().err.count("--follow adds no more peers") == 1
