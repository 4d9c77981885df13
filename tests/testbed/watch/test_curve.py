"""What a watcher's curve says of events, the spread among peers, and traffic."""

import asyncio
import csv
import io
from contextlib import AsyncExitStack, aclosing, closing

from gossip_learning.peer import Peer
from gossip_learning.testbed.console import to_csv
from gossip_learning.testbed.proxy import service
from gossip_learning.testbed.watch.events import Membership
from gossip_learning.testbed.watch.peers import Caller, Sources
from gossip_learning.testbed.watch.watcher import (
    COLUMNS,
    MAX_POINTS,
    Watcher,
    extend,
    keep_sampling,
    traffic,
)
from support.processes import eventually
from support.tasks import make_task, people
from support.watching import reading, sample_until

ANYWHERE = {"listen": "127.0.0.1:0", "http": "127.0.0.1:0"}


async def test_every_change_of_a_fault_is_an_event_even_if_it_was_undone():
    async with aclosing(Caller(None)) as caller:
        async with service.running(service.ProxyFaults()) as (_, url):
            faults = f"{url}/v1/faults"
            await caller.call("PATCH", faults, {"corrupt": 0.1})
            watcher = Watcher(Sources(()), caller, None, url)
            await watcher.sample()
            await caller.call("PATCH", faults, {"drop": 0.5, "delay": [0.5, 5]})
            await caller.call("PATCH", faults, {"drop": 0, "partition": [["127.0.0.2"]]})
            await watcher.sample()
            await watcher.sample()
            await caller.call("PATCH", faults, {"split": 2})
            await watcher.sample()
        with closing(watcher):
            await watcher.sample()  # the proxy is gone
    several = "drop 0 to 0.5; delay 0 to 0.5:5 s; drop 0.5 to 0; partition none to 1 listed group"
    rows = list(csv.DictReader(io.StringIO(watcher.to_csv())))
    assert [row["events"] for row in rows] == ["", several, "", "split 1 to 2", ""]
    assert watcher.curve[1]["events"] == several.split("; ")


async def test_peers_have_their_own_errors_and_are_marked_as_they_leave_and_join():
    task, test = make_task(period=0.05), people(40, seed=1)
    async with AsyncExitStack() as stack:
        right = await stack.enter_async_context(Peer(task, capacity=20, **ANYWHERE))
        caller = await stack.enter_async_context(aclosing(Caller(None)))
        async with Peer(task, capacity=20, **ANYWHERE) as wrong:
            for record in people(20):
                await right.teach(**record)
                await wrong.teach(
                    record["features"], ("small", "large")[record["label"] == "small"]
                )
            watcher = Watcher(Sources([right.url, wrong.url]), caller, lambda _: (test, None))
            stack.callback(watcher.close)
            point = await sample_until(watcher, lambda point: point["sampled"] == 2)
            assert [peer["error"] for peer in watcher.peers.values()] == [0, 1]
            assert (point["error_low"], point["error"], point["error_high"]) == (0, 0.5, 1)
            name = watcher.peers[wrong.url]["name"]
        assert (await watcher.sample())["events"] == [f"1 peer left: {name}"]
        async with Peer(task, **ANYWHERE | {"http": wrong.url.removeprefix("http://")}):
            point = await sample_until(watcher, lambda point: point["up"] == 2)
    assert point["events"] == [f"1 peer joined: {name}"]


async def test_a_swarm_that_starts_between_slow_samples_is_seen_from_its_first_cycles():
    task = make_task(period=0.5)
    async with Peer(task, **ANYWHERE) as placeholder:
        pass  # its port is free again
    async with aclosing(Caller(None)) as caller:
        watcher = Watcher(Sources([placeholder.url]), caller, None)
        sampling = asyncio.create_task(keep_sampling(watcher, interval=3600))
        await eventually(lambda: watcher.curve)
        async with Peer(task, **ANYWHERE | {"http": placeholder.url.removeprefix("http://")}):
            await eventually(lambda: len(watcher.curve) >= 3)
            sampling.cancel()
    assert [(point["up"], point["events"]) for point in watcher.curve[:3]] == [
        (0, []),
        (1, []),
        (1, []),
    ]


def test_a_restart_is_an_event_and_gives_no_rate():
    before = {url: reading(url, 1, cycle=9, sent=9, sent_bytes=900, received=8) for url in "ab"}
    after = {
        "a": reading("a", 3, cycle=11, sent=13, sent_bytes=1300, received=9),
        "b": reading("b", 3, cycle=1, sent=1, sent_bytes=100),
    }
    point = traffic(after, before)
    assert [point[f"{what}_per_second"] for what in ("sent", "received", "bytes")] == [2, 0.5, 200]
    members, names = Membership(), {"a": "pi1", "b": "pi2"}
    assert members.events(before, names) == []
    assert members.events(after, names) == ["1 peer restarted: pi2"]


def test_many_that_leave_make_one_short_sentence():
    members, names = Membership(), {name: name for name in "abcdefghij"}
    members.events({name: reading(name) for name in names}, names)
    assert members.events({}, {}) == ["10 peers left: a, b, c, d, e, f, g, h and 2 more"]


def test_a_long_curve_is_thinned_but_keeps_its_events():
    for every, kept in ((50, 240), (1, None)):
        points = []
        for n in range(12_000):
            extend(points, {"events": ["something"] * (n % every == 0)})
        assert MAX_POINTS / 2 < len(points) <= MAX_POINTS
        assert sum(len(point["events"]) for point in points) == (kept or len(points))


def test_the_csv_keeps_its_first_columns_and_starts_no_formula():
    header, row = to_csv(COLUMNS, [{"events": ["=1+1", "two\nlines"]}]).splitlines()
    assert header.startswith(
        "seconds,cycle,error,voted_error,similarity,datagrams_per_peer,bytes_per_peer,up,down,"
        "sampled,log_loss,auc,estimated_peers,estimated_records,estimated_error,precision,recall,"
    )
    assert row.endswith(r",'=1+1; two\nlines,")
