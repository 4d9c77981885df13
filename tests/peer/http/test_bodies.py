"""Bodies that are read in parts, and answers written in parts, mean what they would whole."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jiter import from_json

from gossip_learning.peer import InputError, Peer, local_model
from gossip_learning.peer.http import bodies, streaming
from gossip_learning.protocol.learning import predictor
from support.processes import eventually, http
from support.tasks import make_task, people

TRICKY = st.text('",:[]{}\\a\N{GRINNING FACE}', max_size=5)
VALUES = st.recursive(
    st.none() | st.integers() | TRICKY,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TRICKY, inner, max_size=3),
    max_leaves=6,
)


def in_parts(data):
    """None if it is refused."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bodies, "PART", 12)
        try:
            content, parts = bodies.batch_of(data, ["instances", "voted"], "instances")
            if parts:
                content["instances"] = [item for part in parts() for item in part]
        except InputError:
            return None
    return content


def whole(data):
    try:
        content = from_json(data, catch_duplicate_keys=True)
    except ValueError:
        return None
    is_known = isinstance(content, dict) and content.keys() <= {"instances", "voted"}
    return content if is_known else None


@given(st.lists(VALUES, max_size=8), VALUES, st.randoms())
def test_parts_add_up_to_the_whole_even_when_it_is_damaged(instances, voted, rng):
    pairs = rng.sample([("instances", instances), ("voted", voted)], 2)
    data = json.dumps(dict(pairs), ensure_ascii=False, indent=rng.choice([None, 1])).encode()
    assert in_parts(data) == dict(pairs)
    for _ in range(20):
        place = rng.randrange(len(data))
        damaged = data[:place] + rng.choice([b"", *map(str.encode, '",[]{}\\')])
        damaged += data[place + rng.randrange(2) :]
        assert in_parts(damaged) == whole(damaged)


@pytest.mark.parametrize(
    "items", ["[1, 2],", f"{' ' * 20}, 1", f"1,{' ' * 20},2", '1, 2], "instances": [']
)
def test_a_missing_item_or_a_repeated_key_is_not_overlooked(items):
    data = f'{{"instances": [{items}]}}'.encode()
    assert in_parts(data) == whole(data)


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
            (bodies, "PART", 200),
            (local_model, "COMPUTED_AT_ONCE", 7),
            (predictor, "WEIGHTS_AT_ONCE", 40),
            (streaming, "CHUNK", 100),
            (streaming, "MEASURED_CHUNKS", 30),
            (streaming, "NUMBERS_AT_ONCE", 1),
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
