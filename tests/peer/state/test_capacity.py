"""A peer keeps all its records, or with a capacity, learns from each before it goes."""

import asyncio
import random
from contextlib import AsyncExitStack

import pytest

from gossip_learning.peer import InputError, NotReadyError, Peer
from gossip_learning.peer.http import api
from gossip_learning.peer.state import teaching
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.protocol.task.compiled import CompiledTask
from support.processes import eventually, http
from support.tasks import SHORT, TALL, make_task, people

QUIET = {"listen": "127.0.0.1:0", "period": 43_200}


def readings(count, seed, kind="class"):
    rng = random.Random(seed)
    for _ in range(count):
        x = [rng.gauss(0, 1), rng.gauss(0, 1)]
        level = x[0] + x[1] / 2 + rng.gauss(0, 0.3 * (kind == "number"))
        yield {"features": x, "label": level if kind == "number" else ("small", "large")[level > 0]}


def sensor(kind="class", **changes):
    label = {"label": {"kind": "number"}} if kind == "number" else {}
    return make_task(features=[{"name": "a"}, {"name": "b"}], **label, **changes)


def error_of(peer, kind="class"):
    test = [*readings(400, 1, kind)]
    answers = peer.predict([each["features"] for each in test])
    pairs = [(one["label"], other["label"]) for one, other in zip(answers, test, strict=True)]
    if kind == "number":
        return (sum((a - b) ** 2 for a, b in pairs) / len(test)) ** 0.5
    return sum(a != b for a, b in pairs) / len(test)


async def test_by_default_all_is_kept_up_to_the_limit_and_then_refused(monkeypatch):
    monkeypatch.setattr(teaching, "MAX_CAPACITY", 1001)
    async with Peer(make_task(), **QUIET) as peer:
        assert await peer.teach_many(people(1000)) == {"records": 1000, "pushed_out": 0}
        with pytest.raises(InputError, match="at most 1001 records"):
            await peer.teach_many(people(2))
        for label in ("small", "large"):  # a correction needs no room
            assert (await peer.teach(TALL, label, id="last"))["records"] == 1001


async def test_a_window_counts_what_it_pushes_out_and_refuses_what_cannot_fit(tmp_path):
    for pushed_out in (2, 8):
        async with Peer(make_task(), state=tmp_path, capacity=4, **QUIET) as peer:
            await peer.teach_many(people(3))
            answer = await peer.teach_many(people(3))
            assert answer == {"records": 4, "pushed_out": min(pushed_out, 3)}
            with pytest.raises(InputError, match="--capacity of 4"):
                await peer.teach_many(people(5))
            assert peer.status()["pushed_out"] == pushed_out


@pytest.mark.parametrize(("kind", "bound"), [("class", 0.04), ("number", 0.37)])
async def test_a_lone_peer_learns_a_stream_through_a_window_of_one(tmp_path, kind, bound):
    """A number's noise is 0.3, and its deviation 1.16."""
    async with Peer(sensor(kind), state=tmp_path, capacity=1, **QUIET) as peer:
        for number, record in enumerate(readings(250, 0, kind)):
            await peer.teach(**record, id=number)
        assert error_of(peer, kind) < bound
    migrate(tmp_path, CompiledTask(task := sensor(kind, name="renamed")), None, drop=False)
    async with Peer(task, state=tmp_path, capacity=1, **QUIET) as peer:
        await peer.forget(249)
        assert error_of(peer, kind) < bound
        await peer.forget()
        with pytest.raises(NotReadyError):
            peer.predict([[0, 0]])


async def test_in_a_swarm_a_record_is_learned_from_though_it_leaves_within_a_cycle():
    """Only the records that leave at once say anything of `b`."""
    task, blank = sensor(period=0.01), [{"features": [-1, 0], "label": "small"}]
    async with AsyncExitStack() as stack:
        other = await stack.enter_async_context(Peer(task, listen="127.0.0.1:0"))
        window = Peer(task, listen="127.0.0.1:0", capacity=20, join=other.address)
        await stack.enter_async_context(window)
        await other.teach_many(blank * 20)
        await eventually(lambda: window.model_age > 150)
        for label, b in (("large", 1), ("small", -1)):
            await window.teach_many([{"features": [-1, b], "label": label}] * 20)
        await window.teach_many(blank * 20)
        await eventually(lambda: other.status()["estimated_records"] >= 75)
        await eventually(lambda: other.predict([[-1, 2]])[0]["label"] == "large")
        await eventually(lambda: other.status()["estimated_records"] == 40)
        assert window.status()["records"] == 20


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
async def test_a_corrected_record_leaves_the_model_that_it_alone_made(tmp_path, learner):
    task = make_task(learner={"name": learner})
    async with Peer(task, state=tmp_path, **QUIET) as peer:
        await peer.teach(TALL, "large", id="only")
        await peer.teach(SHORT | {"height": None}, "small", id="only")
        assert peer.predict([SHORT])[0]["label"] == "small"
        assert peer.model()["weights"][0][0] == 0


async def test_the_ids_come_in_pages_that_a_change_does_not_shift(monkeypatch):
    monkeypatch.setattr(api, "IDS_PER_PAGE", 2)
    async with Peer(make_task(), http="127.0.0.1:0", **QUIET) as peer:
        await peer.teach_many(people(1)[0] | {"id": name} for name in [*"dbeac", None])
        first = (await asyncio.to_thread(http, f"{peer.url}/v1/records"))[1]
        assert first == {"ids": ["a", "b"], "next": "b", "records": 6}
        await peer.forget("a")
        await peer.forget("e")
        second = (await asyncio.to_thread(http, f"{peer.url}/v1/records?after=b"))[1]
        assert second == {"ids": ["c", "d"], "next": None, "records": 4}
