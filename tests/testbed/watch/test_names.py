"""What watched peers are called. The name server is a stand-in, so nothing leaves this machine."""

import asyncio
import socket
import threading

from gossip_learning.testbed.watch import events
from support.watching import reading


async def test_a_name_comes_from_the_url_then_dns_then_the_peer(monkeypatch):
    known = {"10.0.0.1": "gossip-peer-3.gossip_default", "10.0.0.2": "stack_peer.7.x1.net"}

    def reverse(ip):
        if ip not in known:
            raise socket.herror
        return known[ip], [], [ip]

    monkeypatch.setattr(socket, "gethostbyaddr", reverse)
    monkeypatch.setattr(events, "PATIENCE_SECONDS", 60)
    expected = {
        ("pi1.local:7471", "other"): "pi1.local",
        ("10.0.0.1:7471", "0a1b2c"): "gossip-peer-3",
        ("10.0.0.2:7471", ""): "stack_peer.7",
        ("10.0.0.3:7471", "pi3.lan"): "pi3",
        ("10.0.0.4:7471", "=cmd|\x1b"): "10.0.0.4:7471",
        ("10.0.0.5:7471", "twin"): "twin (10.0.0.5:7471)",
        ("10.0.0.6:7471", "twin"): "twin (10.0.0.6:7471)",
        ("127.0.0.1:1", "here"): "here:1",
        ("127.0.0.1:2", "here"): "here:2",
    }
    peers = {f"http://{place}": reading("", host=host) for place, host in expected}
    names = events.Names()
    assert [*(await names.of(peers)).values()] == [*expected.values()]
    known["10.0.0.1"] = "gossip-peer-9.gossip_default"
    assert [*(await names.of(dict.fromkeys(peers))).values()] == [*expected.values()]
    another = {"http://10.0.0.1:7471": reading("", host="3d4e5f")}
    assert [*(await names.of(another)).values()] == ["gossip-peer-9"]


async def test_a_silent_name_server_holds_up_no_sample(monkeypatch):
    answer = threading.Event()
    monkeypatch.setattr(socket, "gethostbyaddr", lambda ip: (answer.wait(60) and "late", [], []))
    peers = {"http://10.0.0.1:7471": reading("", host="pi1")}
    names = events.Names()
    assert [*(await names.of(peers)).values()] == ["pi1"]
    answer.set()
    async with asyncio.timeout(60):
        while [*(await names.of(peers)).values()] != ["late"]:  # noqa: ASYNC110 - it is a poll
            await asyncio.sleep(0.01)


async def test_a_peer_that_comes_up_has_the_name_that_was_found_while_it_was_down(monkeypatch):
    answers = threading.Semaphore(1)
    monkeypatch.setattr(socket, "gethostbyaddr", lambda ip: (answers.acquire() and "seed", [], []))
    names = events.Names()
    with monkeypatch.context() as patient:
        patient.setattr(events, "PATIENCE_SECONDS", 60)
        await names.of({"http://10.0.0.1:7471": None})
    found = await names.of({"http://10.0.0.1:7471": reading("", host="0a1b2c")})
    answers.release()
    assert [*found.values()] == ["seed"]
