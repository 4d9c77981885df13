"""Answers that are written in parts mean what they would whole."""

import asyncio

import pytest

from gossip_learning.peer import Peer, models
from gossip_learning.peer.http import bodies
from gossip_learning.protocol.learning import predictor
from support.processes import eventually, http
from support.tasks import make_task, people


@pytest.mark.parametrize(
    "label",
    [
        {"classes": ["small", "large"]},
        {"classes": ["small", "large", 3]},
        {"kind": "number", "typical": [140, 205]},
    ],
)
async def test_answers_in_parts_are_those_given_whole(monkeypatch, label):
    task = make_task(label=label, period=0.01, learner={"name": "mlp", "hidden": 2})
    records = people(50)
    instances = [record["features"] for record in records]
    async with Peer(task, listen="127.0.0.1:0", http="127.0.0.1:0") as peer:
        async with Peer(task, listen="127.0.0.1:0", join=[peer.address], capacity=12) as other:
            for record in records[:12]:
                value = record["label"] if task.label.classes else record["features"]["height"]
                await other.teach(record["features"], value)
            await eventually(lambda: peer.model_age)
            assert len(peer.model(voters=True)["voters"]) == 10
        peer._endpoint.close()  # so that the model stands still
        expected = [peer.predict(instances, voted) for voted in (False, True)]
        model = peer.model(voters=True)
        for module, name, size in (
            (models, "DENSE_AT_ONCE", 7),
            (predictor, "WEIGHTS_AT_ONCE", 40),
            (bodies, "CHUNK", 100),
            (bodies, "NUMBERS_AT_ONCE", 1),
        ):
            monkeypatch.setattr(module, name, size)
        peer._model = None

        async def ask(path, body=None):
            return (await asyncio.to_thread(http, peer.url + path, body))[1]

        for voted, wanted in zip((False, True), expected, strict=True):
            answer = await ask("/v1/predict", {"instances": instances, "voted": voted})
            for got, want in zip(answer["predictions"], wanted, strict=True):
                assert got.pop("probabilities", 0) == pytest.approx(want.pop("probabilities", 0))
                assert got == pytest.approx(want)
        assert await ask("/v1/model?voters=true") == model
        wrong = await ask("/v1/predict", {"instances": [*instances, {"hight": 1}]})
        assert wrong["error"].startswith("instances[50]: unknown feature")
