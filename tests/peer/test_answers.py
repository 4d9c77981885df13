"""Personal predictions, thresholds and explanations, of real peers."""

import asyncio
import sys
import threading

import numpy as np
import pytest

from gossip_learning.peer import InputError, NotReadyError, Peer
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.protocol.personal import correction
from support.processes import eventually, http, run
from support.tasks import SHORT, TALL, fruit, fruit_task, make_task, people

OPPOSITE = {"small": "large", "large": "small"}
# It gossips, is taught, predicts and is watched, but asks for nothing new.
PLAIN_USE = """
import asyncio, sys
from gossip_learning.peer import Peer

async def main():
    async with Peer(sys.argv[1], capacity=2, listen="127.0.0.1:0", http="127.0.0.1:0") as peer:
        await peer.teach([150, 50], "small")
        await peer.teach([190, 90], "large")
        peer.predict([[1, 2]]), peer.status(), peer.model()

asyncio.run(main())
print(*sys.modules)
"""


def peer_of(task=None, **settings):
    return Peer(task or make_task(), **{"listen": "127.0.0.1:0", "capacity": 500} | settings)


def opposed(count):
    return [
        each | {"label": OPPOSITE[each["label"]], "id": n} for n, each in enumerate(people(count))
    ]


def labels(peer, **manner):
    return [each["label"] for each in peer.predict([SHORT, TALL], **manner)]


@pytest.fixture
async def swarm():
    """A peer with many records, and one with few that follow the opposite rule."""
    async with peer_of(period=0.02) as rich:
        await rich.teach_many(people(500))
        async with peer_of(period=0.02, join=rich.address, http="127.0.0.1:0") as odd:
            await odd.teach_many(opposed(20))
            await eventually(lambda: odd.model_age > 150 and labels(odd) == ["small", "large"])
            yield rich, odd


async def test_a_personal_answer_follows_the_records_at_once(swarm):
    rich, odd = swarm
    assert odd.status()["personal_helps"] is None
    question = f"{odd.url}/v1/predict", {"instances": [SHORT, TALL], "personal": True}

    async def over_http():
        return [
            each["label"] for each in (await asyncio.to_thread(http, *question))[1]["predictions"]
        ]

    assert await over_http() == labels(odd, personal=True) == ["large", "small"]
    status = odd.status()
    assert (status["personal_helps"], status["personal_error"]) == (True, 0)
    assert status["own_error"] > 0.9
    assert labels(odd) == labels(rich, personal=True) == ["small", "large"]
    assert rich.status()["personal_helps"] is False
    corrected = {"records": [each | {"id": n} for n, each in enumerate(people(20))]}
    await asyncio.to_thread(http, f"{odd.url}/v1/records", corrected)
    assert await over_http() == ["small", "large"]
    await odd.teach_many(opposed(20))
    assert labels(odd, personal=True) == ["large", "small"]
    await odd.forget()
    assert odd.predict([TALL], personal=True) == odd.predict([TALL])
    assert await over_http() == ["small", "large"]


async def test_fits_follow_the_swarms_model_off_the_loop(swarm, monkeypatch):
    odd, threads, real = swarm[1], [], correction.personalise

    def noting(*given):
        threads.append(threading.current_thread())
        return real(*given)

    monkeypatch.setattr(correction, "personalise", noting)
    await odd.personalise()
    first = odd.model(personal=True)["model_age"]
    await eventually(lambda: odd.model(personal=True)["model_age"] > first)
    await odd.teach(TALL, "small")
    odd.predict([TALL], personal=True)
    assert len(threads) >= 3
    assert threading.current_thread() not in threads


async def test_a_fit_that_fails_in_the_background_leaves_no_stale_model(swarm, monkeypatch):
    def failing(*given):
        raise MemoryError

    odd = swarm[1]
    await odd.personalise()
    with monkeypatch.context() as patch:
        patch.setattr(correction, "personalise", failing)
        await eventually(lambda: odd.status()["personal_helps"] is None)
    first = odd.model(personal=True)["model_age"]
    await eventually(lambda: odd.model(personal=True)["model_age"] > first)


def test_a_peer_that_has_stopped_still_gives_personal_answers():
    async def taught():
        async with peer_of() as peer:
            await peer.teach_many(people(6))
        return peer

    assert labels(asyncio.run(taught()), personal=True) == ["small", "large"]


async def test_a_fit_changes_nothing_that_the_peer_sends_or_stores(tmp_path):
    async with peer_of(state=tmp_path, period=43_200) as peer:
        await peer.teach_many(people(30))

        def state():
            [codec], trainer = peer._node.compiled.layout.codecs, peer._node.trainer
            sent = [
                codec.pack(0, trainer.outgoing(0, peer._node.row, is_reply)[0])
                for is_reply in (False, True)
            ]
            stored = Checkpoint.of(peer._node).pack()
            return sent, stored, trainer.revision, peer.model(voters=True)

        before = state()
        assert peer.model(personal=True)["correction"]["bias"] != [0]
        assert state() == before


async def test_a_peer_without_a_model_says_so_and_answers_once_it_has_one():
    async with peer_of(period=43_200) as peer:
        await peer.personalise()
        with pytest.raises(NotReadyError):
            peer.predict([TALL], personal=True)
        await peer.teach(TALL, "large")
        assert peer.predict([SHORT], personal=True) == peer.predict([SHORT])
        assert peer.status()["personal_helps"] is False


def test_a_device_that_uses_none_of_this_loads_none_of_it(task_file):
    loaded = run(sys.executable, "-c", PLAIN_USE, task_file).split()
    assert "gossip_learning.peer.models" in loaded
    assert not [
        n for n in loaded if {"personal", "explanation", "export", "onnx"} & {*n.split(".")}
    ]


@pytest.mark.parametrize("manner", [{}, {"voted": True}, {"personal": True}], ids=str)
@pytest.mark.parametrize("count", [50, 2500], ids=["in one piece", "in parts"])
async def test_a_threshold_moves_the_label_and_nothing_else(manner, count):
    cases = [[150 + 45 * n / count, 50 + 45 * n / count] for n in range(count)]
    async with peer_of(period=43_200) as peer:
        await peer.teach_many(people(6))
        plain = peer.predict(cases, **manner)
        chances = [each["probabilities"]["large"] for each in plain]
        for threshold in (0, np.float64(chances[count // 3]), np.float32(0.875), 1):
            expected = [
                each | {"label": "large" if chance >= threshold else "small"}
                for each, chance in zip(plain, chances, strict=True)
            ]
            assert peer.predict(cases, threshold=threshold, **manner) == expected != plain


@pytest.mark.parametrize(
    ("changes", "threshold", "message"),
    [
        ({"label": {"classes": [0, 1, 2]}}, 0.2, "this task has 3"),
        ({"label": {"kind": "number"}}, 0.2, "predicts a number"),
        (
            {"label": {"classes": [0, 1]}, "learner": {"name": "pegasos"}},
            0.2,
            "needs probabilities",
        ),
        ({"label": {"classes": [0, 1]}}, float("nan"), "from 0 to 1"),
        ({"label": {"classes": [0, 1]}}, "0.2", "from 0 to 1"),
    ],
)
async def test_a_threshold_that_cannot_apply_is_refused(changes, threshold, message):
    async with peer_of(make_task(**changes)) as peer:
        await peer.teach(TALL, 1)
        assert peer.predict([TALL], threshold=0.5) == peer.predict([TALL])
        with pytest.raises(InputError, match=message):
            peer.predict([TALL], threshold=threshold)


@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("learner", ["auto", "mlp", "adaline"])
async def test_contributions_add_up_to_the_score_and_each_is_its_features(learner, classes):
    text = {"name": "(hidden layer)", "kind": "text", "buckets": 16}
    task = fruit_task(classes, learner, first=[text])
    records = fruit(60, classes)
    for n, record in enumerate(records):
        record["features"][text["name"]] = f"word{n % 5} more"
    cases, names = [each["features"] for each in records] * 8, [f.name for f in task.features]
    async with peer_of(task, period=43_200) as peer:
        await peer.teach_many(records)
        for personal in (False, True):
            plain = peer.predict(cases, personal=personal)
            explained = peer.predict(cases, personal=personal, explain=True)
            for usual, each in zip(plain, explained, strict=True):
                assert each["label"] == pytest.approx(usual["label"])
                assert [*each["contributions"]] == names + ["(hidden layer)_"] * (learner == "mlp")
                total = each["base"] + sum(each["contributions"].values())
                assert total == pytest.approx(usual["score"], abs=1e-9)
        if learner != "mlp" and classes < 3:  # then a part is what the score loses without it
            whole = peer.predict([cases[1]], explain=True)[0]
            for name, part in whole["contributions"].items():
                [without] = peer.predict([cases[1] | {name: None}])
                assert whole["score"] - without["score"] == pytest.approx(part, abs=1e-9)
                assert part
