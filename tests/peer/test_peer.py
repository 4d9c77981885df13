"""Embedded peers on real sockets."""

import asyncio
import itertools
import socket
import threading
import time
from contextlib import AsyncExitStack

import numpy as np
import pytest

from gossip_learning.peer import InputError, NotReadyError, Peer
from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.config import new_keyring, read_keys
from gossip_learning.peer.network import hosts, udp
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.wire import address, message
from gossip_learning.protocol.wire.keys import spell_key
from support.datagrams import fields, frame
from support.processes import eventually, http
from support.tasks import SHORT, TALL, make_node, make_task, people

TASK = make_task(period=0.01)
# Together they are enough for a swarm to learn, and either alone teaches nothing.
SMALL, LARGE = people(12)[::2], people(12)[1::2]


def peer(**settings):
    return Peer(TASK, **{"listen": "127.0.0.1:0", "capacity": 6} | settings)


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


def is_right(learner):
    if not learner.model_age:
        return False
    return [answer["label"] for answer in learner.predict([SHORT, TALL])] == ["small", "large"]


def write_keys(path, *letters):
    path.write_text("\n".join(spell_key(letter.encode() * 32) for letter in letters))
    return path


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
async def test_a_peer_without_a_record_relays_and_predicts(host):
    if "[" in host and not has_ipv6():
        pytest.skip("no IPv6 on loopback")
    async with (
        peer(listen=f"{host}:0") as relay,
        peer(listen=f"{host}:0", join=relay.address) as one,
        peer(listen=f"{host}:0", join=[relay.address]) as other,
    ):
        with pytest.raises(NotReadyError):
            relay.predict([TALL])
        await one.teach_many(SMALL)
        await other.teach_many(LARGE)
        await eventually(lambda: all(map(is_right, (relay, one, other))))
        assert sorted(one.status()["view"]) == sorted([relay.address, other.address])


async def test_a_peer_alone_trains_on_what_it_has_and_keeps_the_newest_records():
    async with peer(capacity=40) as alone:
        for record in people(50):
            await alone.teach(**record)
        await eventually(lambda: is_right(alone))
        assert alone.status()["records"] == 40


async def test_a_seed_may_be_a_name_and_may_come_up_late():
    async with peer() as seed:
        address = seed.address
    names = [address.replace("127.0.0.1", "localhost")]
    async with peer(join=names) as early:
        await eventually(lambda: early.status()["sent"] > 5)
        async with peer(listen=address):
            await eventually(lambda: early.status()["view"] == [address])


async def test_a_restarted_peer_predicts_at_once_and_rejoins_without_its_seed(tmp_path):
    async with peer() as survivor:
        async with (
            peer(join=survivor.address) as seed,
            peer(state=tmp_path, join=seed.address) as first,
        ):
            await survivor.teach_many(SMALL)
            await first.teach_many(LARGE)
            await eventually(lambda: is_right(first) and first.model_age > 40)
        async with peer(state=tmp_path, join=seed.address) as again:
            assert is_right(again)
            await eventually(lambda: again.address in survivor.status()["view"])


async def test_a_peer_with_the_wrong_key_learns_nothing_and_teaches_nothing(tmp_path, caplog):
    ours, theirs = write_keys(tmp_path / "a", "a"), write_keys(tmp_path / "b", "b")
    async with (
        peer(key_file=ours) as member,
        peer(key_file=theirs, join=member.address) as teacher,
        peer(key_file=ours, join=teacher.address) as pupil,
    ):
        await teacher.teach(TALL, "large")
        await eventually(
            lambda: all(p.status()["rejected"].get("wrong_key", 0) > 20 for p in (member, teacher))
        )
        assert member.model_age == pupil.model_age == teacher.status()["received"] == 0
    assert sum("uses a key" in message for message in caplog.messages) == 2


async def test_a_peer_with_a_wrong_advertise_learns_from_replies_and_says_what_is_wrong(caplog):
    with socket.socket(type=socket.SOCK_DGRAM) as elsewhere:
        elsewhere.bind(("127.0.0.1", 0))
        wrong = f"127.0.0.1:{elsewhere.getsockname()[1]}"
        async with peer() as seed, peer(join=seed.address, advertise=wrong) as hidden:
            await seed.teach_many(SMALL)
            await hidden.teach_many(LARGE)
            await eventually(lambda: is_right(hidden) and is_right(seed))
            await eventually(lambda: f"--advertise {wrong} is probably wrong" in caplog.text)
            await eventually(lambda: hidden.status()["reachable"] is False)
            await eventually(lambda: seed.status()["reachable"] and not seed.status()["view"])
            cause = f"come from {hidden.address}"  # unless, just now, its loop is late
            await eventually(lambda: cause in (hidden.status()["problem"] or ""))


@pytest.mark.parametrize(
    ("listen", "name", "meanings", "advertised"),
    [
        ("0.0.0.0", "own-name", ["127.0.1.1"], None),
        ("0.0.0.0", "own-name", ["127.0.1.1", "2001:db8::7"], None),
        ("0.0.0.0", "own-name", ["127.0.1.1", "192.0.2.7"], "192.0.2.7"),
        ("0.0.0.0", "localhost", ["127.0.0.1"], "127.0.0.1"),
        ("127.0.0.1", "own-name", ["127.0.1.1"], "127.0.1.1"),
    ],
)
async def test_a_name_is_not_advertised_as_loopback_by_accident(
    listen, name, meanings, advertised, tmp_path, monkeypatch, caplog
):
    records = [socket.getaddrinfo(ip, None, flags=socket.AI_NUMERICHOST)[0] for ip in meanings]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: records)
    keys = write_keys(tmp_path / "keys", "a")
    reader = make_node(task=TASK, keyring=new_keyring(read_keys(keys)))
    # A bare socket for a seed, so that nothing is sent to what is advertised.
    with hosts.bind(hosts.ANY_PORT, socket.SOCK_DGRAM) as seed:
        settings = {"listen": f"{listen}:0", "advertise": f"{name}:7470", "key_file": keys}
        async with peer(join=str(hosts.bound_to(seed)), **settings):
            datagram = await asyncio.get_running_loop().sock_recv(seed, 2000)
    sent = message.unpack(reader.framer.unwrap(datagram), reader.compiled.layout.codecs)
    assert sent.advertised == (address.pack(advertised, 7470) if advertised else b"")
    assert ("is ignored, as here it means 127.0.1.1:7470" in caplog.text) == (not advertised)


async def test_a_slow_disk_does_not_stall_gossip(tmp_path, monkeypatch):
    disk, write = threading.Event(), Store.write
    async with peer() as seed, peer(state=tmp_path, join=seed.address) as slow:
        monkeypatch.setattr(Store, "write", lambda *a, **k: disk.wait(60) and write(*a, **k))
        teaching = asyncio.create_task(slow.teach(TALL, "large"))
        received = seed.status()["received"]
        await eventually(lambda: seed.status()["received"] > received + 20)
        assert not teaching.done()
        disk.set()
        await teaching


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"listen": "0.0.0.0:0"}, "--key-file .* or --insecure"),
        ({"http": "0.0.0.0:0", "insecure": True}, "needs --token-file"),
        ({"join": "seed"}, "not HOST:PORT"),
        ({"join": "127.0.0.1:70000"}, "above 65535"),
        ({"via": "127.0.0.1:0"}, "nothing can be sent"),
        ({"capacity": 0}, "capacity"),
        ({"epsilon": float("nan")}, "epsilon"),
        ({"lisen": "x"}, "lisen: unknown key"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(InputError, match=message):
        peer(**settings)


async def test_numpy_values_are_taken_as_plain_ones(tmp_path):
    async with Peer(make_task(), state=tmp_path, listen="127.0.0.1:0") as peer:
        await peer.teach({"height": np.int64(195), "weight": np.float32(95)}, np.str_("large"))
        rows = np.array([[195, 95], [150, np.nan]])
        assert peer.predict(rows) == peer.predict(list(rows)) == peer.predict(rows.tolist())
        with pytest.raises(InputError, match="numbers, text"):
            await peer.teach({"height": object()}, "large")


async def test_a_restarted_peer_still_weighs_its_record_against_the_swarms(tmp_path):
    async with peer(capacity=30) as rich:
        for record in people(30):
            await rich.teach(**record)
        async with peer(state=tmp_path, join=rich.address, capacity=2) as poor:
            for _ in range(2):
                await poor.teach(TALL, "large")
            await eventually(lambda: poor.status()["estimated_records"] == 32)
            await eventually(lambda: poor.model_age > rich.model_age - 5 > 100 and is_right(poor))
    async with peer(state=tmp_path, capacity=2) as poor:
        await eventually(lambda: not poor.status()["view"] and poor.status()["cycle"] > 30)
        assert (poor.status()["estimated_peers"], poor.status()["estimated_records"]) == (1, 2)
        assert poor.predict([SHORT])[0]["probabilities"]["small"] > 0.8


@pytest.mark.parametrize("setting", ["epsilon", "capacity", "period"])
def test_a_switch_is_not_taken_for_a_number(setting):
    with pytest.raises(InputError, match=f"{setting} cannot be true or false"):
        peer(**{setting: True})


async def test_a_peer_whose_loop_is_late_says_so_and_blames_no_firewall(caplog):
    async def hog():
        while True:
            time.sleep(10 * TASK.period)  # noqa: ASYNC251
            await asyncio.sleep(0)

    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        hogging = asyncio.create_task(hog())
        async with peer(join=f"127.0.0.1:{silent.getsockname()[1]}") as late:
            await eventually(lambda: late.status()["sent"] > 12 and "--period" in caplog.text)
            assert "cannot keep up with its period of 0.01 s" in late.status()["problem"]
            assert "firewall" not in caplog.text
            hogging.cancel()
            await eventually(lambda: "firewall" in late.status()["problem"])


@pytest.mark.parametrize("timer_comes_first", [False, True])
async def test_what_went_stale_in_a_stall_is_not_blamed_on_a_clock(caplog, timer_comes_first):
    async with peer() as stalled:
        time.sleep(3 * TASK.period)  # noqa: ASYNC251
        if timer_comes_first:
            stalled._endpoint._timer.cancel()
            stalled._endpoint.on_timer()
        stalled._endpoint.datagram_received(frame(fields(stamp=0), TASK), ("127.0.0.1", 9))
    assert "(stale, 1 so far): this peer cannot keep up" in caplog.text


async def test_one_stall_is_no_overload_but_stalls_that_recur_are(monkeypatch):
    async with peer(period=100) as stalling:
        clock = [udp.now()]
        monkeypatch.setattr(udp, "now", lambda: clock[0])
        problems = []
        for missed in [60, *[0] * 12] * 2:
            clock[0] = stalling._node.next_tick + 100 * missed
            stalling._endpoint._timer.cancel()
            stalling._endpoint.on_timer()
            problems.append(stalling.status()["problem"])
    assert problems[:13] == [None] * 13
    assert "--period" in problems[13]


async def test_a_peer_with_fixed_neighbours_knows_no_others(caplog):
    with pytest.raises(InputError, match="--neighbours-only needs"):
        peer(neighbours_only=True)
    async with AsyncExitStack() as stack:

        def start(**settings):
            return stack.enter_async_context(peer(**settings))

        hub = await start(capacity=12)
        await hub.teach_many(people(12))
        leaf = await start(join=hub.address, neighbours_only=True)
        await start(join=hub.address)
        await eventually(lambda: leaf.model_age and "not_a_neighbour" in leaf.status()["rejected"])
        assert leaf.status()["view"] == [hub.address]
        assert "must each --join the other" in caplog.text


@pytest.mark.parametrize("room", [256, 4])
def test_the_loop_gets_turns_during_a_wide_models_burst_unless_too_much_waits(monkeypatch, room):
    features = [{"name": "x", "kind": "vector", "size": 6000}]
    task = make_task(features=features, period=999, learner={"name": "pegasos"})
    sender = make_node(1, task, [{"features": [1] * 6000, "label": "large"}], now=udp.now())
    sender.trainer.train_alone()
    # Each reading of the clock takes over half a turn, so a turn has time for one datagram.
    ticks, start = itertools.count(), udp.now()
    monkeypatch.setattr(udp, "now", lambda: start + next(ticks) * udp.TURN * 0.6)
    monkeypatch.setattr(udp, "MAX_WAITING", room)

    async def receive():
        async with Peer(task, listen="127.0.0.1:0") as peer:
            place, seen = hosts.HostPort.parse(peer.address), [0]
            burst = sender.tick(start, address.pack(*place))
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                for _, datagram in burst:
                    sock.sendto(datagram, place)
            async with asyncio.timeout(30):
                while seen[-1] < len(burst):
                    await asyncio.sleep(0)
                    seen.append(peer.status()["received"])
        return len(burst), np.diff(seen).max()

    datagrams, most_at_once = run_loop(receive())
    assert datagrams > 10
    assert (most_at_once == 1) == (room > datagrams)


@pytest.mark.parametrize("bad", ["keys", "token"])
async def test_a_bad_secret_holds_back_no_other_and_shows_as_a_problem(tmp_path, bad):
    keys, token = write_keys(tmp_path / "keys", "a"), write_keys(tmp_path / "token", "a")
    async with peer(key_file=keys, token_file=token, http="127.0.0.1:0") as guarded:

        async def lets_in(letter):
            bearer = {"Authorization": f"Bearer {spell_key(letter * 32)}"}
            return (await asyncio.to_thread(http, f"{guarded.url}/v1/task", headers=bearer))[0]

        ids = guarded.status()["keys"]
        write_keys(keys, "b"), write_keys(token, "b"), (tmp_path / bad).write_text("oops")
        with pytest.raises(InputError, match=bad):
            guarded.reload_secrets()
        assert f"kept the old {bad}" in guarded.status()["problem"]
        assert (guarded.status()["keys"] == ids) == (bad == "keys")
        answers = [await lets_in(b"a"), await lets_in(b"b")]
        assert answers == ([401, 200] if bad == "keys" else [200, 401])
        write_keys(tmp_path / bad, "b")
        guarded.reload_secrets()
        assert "kept the old" not in (guarded.status()["problem"] or "")
