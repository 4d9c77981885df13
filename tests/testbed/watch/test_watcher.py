"""Which peers a watcher asks, and which it waits for."""

import asyncio
import socket
import threading
from contextlib import aclosing, closing
from ipaddress import ip_address

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.network.announcement import Announcement, Swarm
from gossip_learning.peer.network.discovery import Discovery
from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.wire import address
from gossip_learning.testbed.watch.lan import Lan
from gossip_learning.testbed.watch.peers import Caller, Sources
from gossip_learning.testbed.watch.watcher import Watcher
from support.processes import eventually
from support.tasks import make_task

TOKEN = "the right token"


async def test_names_that_do_not_answer_hold_up_no_sample(monkeypatch):
    asked, answers, real = [], threading.Semaphore(0), socket.getaddrinfo
    off = {f"off{n}.local" for n in range(40)}

    def look_up(host, *arguments, **options):
        if host in off:
            asked.append(host)
            answers.acquire(timeout=120)
            raise socket.gaierror
        return real("127.0.0.1", *arguments, **options)

    async with Peer(make_task(), listen="127.0.0.1:0", http="127.0.0.1:0") as peer:
        monkeypatch.setattr(socket, "getaddrinfo", look_up)
        urls = [f"http://off{n}.local:7471" for n in range(39)]
        urls.append(peer.url.replace("127.0.0.1", "localhost"))
        sources = Sources(urls[:1], [HostPort("off39.local", 7471)])
        async with aclosing(Caller(None)) as caller:
            with closing(watcher := Watcher(Sources(urls), caller, None)):
                first = asyncio.gather(watcher.sample(), sources.current())
                await eventually(lambda: len(asked) == 40)  # all at once
                answers.release(40)
                await first
                assert watcher.peers[urls[0]]["problem"] == "unknown name"
                try:
                    async with asyncio.timeout(20):  # this time the names never answer
                        points = [await watcher.sample() for _ in range(3)]
                        assert list(await sources.current()) == urls[:1]
                finally:
                    off.clear()
                    answers.release(40)
    assert [(point["up"], point["down"]) for point in points] == [(1, 39)] * 3


@pytest.mark.parametrize(
    ("change", "problem"),
    [({"period": 0}, "impossible period"), ({"view": 7}, "not a gossip-learning peer")],
)
async def test_a_peer_with_a_senseless_status_is_down(monkeypatch, change, problem):
    status = Peer.status
    monkeypatch.setattr(Peer, "status", lambda peer: status(peer) | change)
    async with (
        Peer(make_task(), listen="127.0.0.1:0", http="127.0.0.1:0") as peer,
        aclosing(Caller(None)) as caller,
    ):
        watcher = Watcher(Sources([peer.url]), caller, None)
        assert (await watcher.sample())["down"] == 1
    assert problem in watcher.peers[peer.url]["problem"]


@pytest.fixture
def announce(monkeypatch):
    """Puts a peer among those found, without any mDNS."""
    found = []
    monkeypatch.setattr(Discovery, "found", found)

    def add(number, keys=(b"key1",), task=b"one task", token=TOKEN, api=True):
        ip = ip_address(f"127.0.0.{number}")
        places = [address.from_ip(ip.packed, 1)] * api
        found.append(Announcement.of(Swarm.of(task, keys), [ip], 2, places, token))

    return add


async def test_the_token_goes_only_to_peers_that_have_it(announce):
    announce(1, token="a stranger's")
    announce(2, token="a stranger's", task=b"any task")
    announce(3)
    announce(4, api=False)
    async with aclosing(Caller(TOKEN)) as caller:
        watcher = Watcher(Sources((), (), Lan(TOKEN, None).current), caller, None)
        await watcher.sample()
    assert {url: peer["problem"] for url, peer in watcher.peers.items()} == {
        "http://127.0.0.1:1": "has another token",
        "http://127.0.0.3:1": "no connection",
        "udp://127.0.0.4:2": "its --http is not on the LAN",
    }
    assert [url for url in watcher.peers if watcher.may_ask(url)] == ["http://127.0.0.3:1"]


def test_one_swarm_is_chosen_and_followed_through_a_change_of_keys(announce, capsys):
    lan = Lan(TOKEN, None)
    assert lan.current() == lan.current() == {}
    assert capsys.readouterr().err.count("no peer to watch") == 1
    announce(1)
    assert len(lan.current()) == 1
    announce(2, [b"key2", b"key1"])
    announce(3, [b"key2"])
    announce(4, [b"key3"])
    assert [*lan.current()] == [f"http://127.0.0.{n}:1" for n in (1, 2, 3)]
    with pytest.raises(InputError, match=f"key {b'key1'.hex()} or {b'key2'.hex()}; task"):
        Lan(TOKEN, None).current()
    assert [*Lan(TOKEN, b"key3".hex()).current()] == ["http://127.0.0.4:1"]
    assert Lan(TOKEN, "nothing").current() == {}
    assert "--swarm is none of those" in capsys.readouterr().err


async def test_a_wide_built_in_model_is_watched_with_its_voters():
    features = [{"name": "note", "kind": "text", "buckets": 70_000}]
    record = {"features": ["crisp"], "label": "large"}
    async with (
        Peer(make_task(features=features), listen="127.0.0.1:0", http="127.0.0.1:0") as peer,
        aclosing(Caller(None)) as caller,
    ):
        await peer.teach(**record)
        point = await Watcher(Sources([peer.url]), caller, lambda _: ([record], None)).sample()
    assert (point["error"], point["voted_error"]) == (0, 0)
