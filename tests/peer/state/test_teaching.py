"""Records with ids, and many records at once."""

import asyncio
import json
import os
import random
import re
import struct
from contextlib import closing
from urllib.parse import quote

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.task.compiled import CompiledTask
from support.processes import http
from support.tasks import SHORT, TALL, make_task, people

IDS = [
    "a/b",
    "..",
    "?x=1#",
    "%2F",
    "' OR 1=1 --",
    "\x00\n\x1b[2J",
    " ",
    "ž" * 256,
    "{id}",
    "007",
    "7",
]


def peer_of(folder, task=None, **settings):
    usual = {"listen": "127.0.0.1:0", "http": "127.0.0.1:0", "period": 43_200, "capacity": 100}
    return Peer(task or make_task(), state=folder, **usual | settings)


def stored(folder):
    with closing(Store(folder)) as store:
        return store.records()


def everything_in(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())


@pytest.mark.parametrize("capacity", [5, 90])
async def test_any_changes_leave_what_a_list_would_hold_and_no_trace_of_the_rest(
    tmp_path, capacity
):
    task = make_task(features=[{"name": "note", "kind": "text", "buckets": 4}])
    rng, held, serial = random.Random(capacity), [], 0
    sizes = [0, 1, 1, 3, min(40, capacity)]
    for _ in range(3):
        async with peer_of(tmp_path, task, capacity=capacity) as peer:
            for _ in range(40):
                named = [each for each in held if "id" in each]
                if named and rng.random() < 0.4:
                    held.remove(gone := rng.choice(named))
                    await peer.forget(gone["id"])
                else:
                    batch = []
                    for number in range(serial, serial := serial + rng.choice(sizes)):
                        note = f"<{number}>" * rng.choice([1, 20, 900])
                        name = {"id": f"[{rng.randrange(200)}]"} if rng.random() < 0.8 else {}
                        batch.append({"features": {"note": note}, "label": "small"} | name)
                        others = [each for each in held if not name.items() & each.items()]
                        held = [*others, batch[-1]][-capacity:]
                    await peer.teach_many(batch)
                assert peer.status()["records"] == len(held)
                marks = rb"<\d+>|\[\d+\]"
                expected = set(re.findall(marks, json.dumps(held).encode()))
                assert set(re.findall(marks, everything_in(tmp_path))) == expected
        assert stored(tmp_path) == held


async def test_forgetting_one_takes_it_out_of_a_lone_peers_model_which_learns_the_rest(tmp_path):
    async with peer_of(tmp_path) as peer:
        await peer.teach({"height": 187.654321}, "large", id=1)
        mark = peer.model()["weights"][0][0]
    assert struct.pack("<d", mark) in everything_in(tmp_path)
    async with peer_of(tmp_path) as peer:
        await peer.teach_many(
            {"features": {"weight": r["features"]["weight"]}, "label": r["label"]}
            for r in people(30)
        )
        await peer.forget("1")
        assert peer.model()["weights"][0][0] == 0
        assert [each["label"] for each in peer.predict([SHORT, TALL])] == ["small", "large"]
        assert struct.pack("<d", mark) not in everything_in(tmp_path)


async def test_an_id_is_only_text(tmp_path, caplog):
    async with peer_of(tmp_path) as peer:

        async def call(path, body=None):
            method = "POST" if body else "DELETE"
            return await asyncio.to_thread(http, f"{peer.url}/v1/records{path}", body, method)

        for name in [*IDS, 7]:
            await call("", people(1)[0] | {"id": name})
        for path in ("/", "//", "/a", "/a/b", "/%"):
            assert (await call(path))[0] == 404
        assert (await call("/%ff"))[0] == 400
        for left, name in reversed([*enumerate(IDS)]):
            assert await call(f"/{quote(name, safe='')}") == (200, {"records": left})
            assert (await call(f"/{quote(name, safe='')}"))[0] == 404
    assert not caplog.records


@pytest.mark.parametrize("name", [None, "", "x" * 257, True, 1.5, ["a"], "\ud800", "absent"])
async def test_forgetting_a_bad_or_absent_id_erases_nothing(tmp_path, name):
    async with peer_of(tmp_path) as peer:
        await peer.teach(TALL, "large", id="held")
        with pytest.raises(InputError, match=r"an id is|no record with that id"):
            await peer.forget(name)
        assert peer.status()["records"] == 1


@pytest.mark.parametrize("count", [3, 9000], ids=["parsed whole", "in parts"])
async def test_one_bad_record_is_named_and_none_is_kept(tmp_path, count):
    good = [each | {"id": "x" * 100 + str(n)} for n, each in enumerate(people(count))]
    async with peer_of(tmp_path, capacity=count) as peer:
        await peer.teach(TALL, "large")
        body = {"records": [*good[:-1], {"features": {"hieght": 1}, "label": "small"}, *good[:5]]}
        status, answer = await asyncio.to_thread(http, f"{peer.url}/v1/records", body)
        assert status == 400
        assert answer["error"].startswith(f"records[{count - 1}]: features: unknown feature")
        assert peer.status()["records"] == 1
        taught = await asyncio.to_thread(http, f"{peer.url}/v1/records", {"records": good})
        assert taught == (200, {"records": count, "pushed_out": 1})
    assert stored(tmp_path) == good


async def test_with_epsilon_neither_a_retry_nor_another_id_draws_new_noise(tmp_path):
    task, copies = make_task(features=[{"name": f"x{n}", "range": [0, 9]} for n in range(40)]), []
    for name in ("a", "a", "b"):
        async with peer_of(tmp_path, task, epsilon=30) as peer:
            await peer.teach_many([{"features": [1] * 40, "label": "small", "id": name}])
        copies.append(stored(tmp_path))
    [first], retried, both = copies
    assert (retried, both) == ([first], [first, first | {"id": "b"}])


async def test_ids_outlast_a_change_of_task_and_a_records_file_does_not_repeat_them(tmp_path):
    folder, path = tmp_path / "state", tmp_path / "rows.jsonl"
    async with peer_of(folder) as peer:
        await peer.teach(**people(1)[0], id="first")
    migrate(folder, CompiledTask(task := make_task(name="other")), None, drop=False)
    path.write_text("\n".join(map(json.dumps, people(2))))
    async with peer_of(folder, task, records=path) as peer:
        await peer.forget("first")
    assert stored(folder) == people(2)[1:]


async def test_a_records_file_may_have_ids_and_then_corrects_its_rows(tmp_path):
    folder, path = tmp_path / "state", tmp_path / "rows.csv"
    for time, size in enumerate(["small", "large"]):
        path.write_text(f"key,height,weight,size\na,150,50,small\nb,195,95,{size}\n")
        os.utime(path, (time, time))
        async with peer_of(folder, records=path, id_column="key") as peer:
            if "a" in peer.ids():
                await peer.forget("a")
        assert stored(folder) == [{"features": TALL, "label": size, "id": "b"}]


async def test_changes_take_effect_in_the_order_in_which_they_were_asked(tmp_path):
    async with peer_of(tmp_path) as peer:
        await asyncio.gather(peer.teach_many(people(100)), peer.forget(), peer.teach(TALL, "large"))
    assert stored(tmp_path) == [{"features": TALL, "label": "large"}]
