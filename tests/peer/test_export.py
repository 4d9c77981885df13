"""An exported model, run by onnxruntime, against the peer that made it."""

import asyncio
import json
import sys

import numpy as np
import onnx
import onnxruntime
import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.protocol.task.compiled import CompiledTask
from support.processes import eventually, http
from support.tasks import SHORT, TALL, fruit, fruit_task, make_task, people

STRANGE = [
    {},
    {"mass": 1e6, "colour": "blue", "town": 100, "ripe": "true", "shape": [None, 0, -1e4]},
    {"mass": -3, "colour": "", "town": "3.0", "ripe": "FALSE"},
    *({"colour": colour} for colour in ("RED", "Light green", "Light Green", "Žlutá")),
]


def peer_of(task, **more):
    return Peer(task, capacity=200, period=43_200, listen="127.0.0.1:0", http="127.0.0.1:0", **more)


def outputs_of(path, cases):
    onnx.checker.check_model(path, full_check=True)
    session, inputs = onnxruntime.InferenceSession(path), {}
    for each in session.get_inputs():
        values = [case.get(each.name) for case in cases]
        if each.type == "tensor(string)":
            inputs[each.name] = np.array([["" if v is None else str(v)] for v in values], object)
        else:
            width = each.shape[1]
            rows = [v if isinstance(v, list) else [v] * width for v in values]
            inputs[each.name] = np.array(rows, np.float64 if "double" in each.type else np.float32)
    names = [each.name for each in session.get_outputs()]
    return dict(zip(names, session.run(None, inputs), strict=True))


def doubles_of(path):
    session = onnxruntime.InferenceSession(path)
    ends = [*session.get_inputs(), *session.get_outputs()]
    return {each.name for each in ends if each.type == "tensor(double)"}


def assert_same(found, predictions):
    labels = [each["label"] for each in predictions]
    if type(labels[0]) is float:
        labels = pytest.approx(labels, rel=1e-4, abs=1e-4)
    assert found["label"].tolist() == labels
    if "probabilities" in predictions[0]:
        chances = [[*each["probabilities"].values()] for each in predictions]
        np.testing.assert_allclose(found["probabilities"], chances, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("learner", "classes"),
    [
        (n, c)
        for n in ("auto", "mlp", "pegasos", "adaline")
        for c in (0, 2, 3)
        if c or n != "pegasos"
    ],
)
async def test_it_answers_as_the_peer_does(tmp_path, learner, classes):
    cases, path = (
        [each["features"] for each in fruit(200, classes, seed=1)] + STRANGE,
        tmp_path / "m",
    )
    manners = [{}, {"personal": True}]
    manners += [{"threshold": 0.8}] * (classes == 2 and learner in ("auto", "mlp"))
    async with peer_of(fruit_task(classes, learner)) as peer:
        await peer.teach_many(fruit(200, classes))
        for manner in manners:
            peer.export(path, **manner)
            found = outputs_of(path, cases)
            assert [*found] == ["label", "probabilities"][: 1 + bool(classes)]
            assert not doubles_of(path)
            assert len(set(found["label"].tolist())) > 1
            assert_same(found, peer.predict(cases, **manner))
        query = "&".join(f"{key}={json.dumps(value)}" for key, value in manner.items())
        served = await asyncio.to_thread(http, f"{peer.url}/v1/model.onnx?{query}")
        assert served == (200, path.read_bytes())


async def test_a_swarms_model_of_randomised_records_is_exported_explained_and_shown(tmp_path):
    task, settings = make_task(period=0.005), {"listen": "127.0.0.1:0", "epsilon": 8}
    async with (
        Peer(task, **settings) as asked,
        Peer(task, join=asked.address, capacity=100, **settings) as holder,
    ):
        await holder.teach_many(people(100))
        await eventually(lambda: asked.model_age > 100)
    asked.export(tmp_path / "m")
    answers = asked.predict([SHORT, TALL], explain=True)
    assert [each["label"] for each in answers] == ["small", "large"]
    assert_same(outputs_of(tmp_path / "m", [SHORT, TALL]), answers)
    for each in answers:
        assert each["base"] + sum(each["contributions"].values()) == pytest.approx(each["score"])
    keys = {"model_age", "task", "fingerprint", "weights", "bias", "center", "scale", "clip"}
    assert asked.model().keys() == keys


@pytest.mark.parametrize("classes", [[3, 7], [False, True], ["1", 2.5]], ids=str)
async def test_any_names_work_and_a_large_center_keeps_its_digits(tmp_path, classes):
    names = ["label", "label_", "Sub_2", "constant_0", "größe / m"]
    task = make_task(features=[{"name": n} for n in names], label={"name": "y", "classes": classes})
    cases = [dict.fromkeys(names, 16_000_000 + n % 7) for n in range(30)]
    async with peer_of(task) as peer:
        await peer.teach_many(
            {"features": case, "label": classes[case["label"] > 16_000_002]} for case in cases
        )
        peer.export(tmp_path / "m")
        predictions = peer.predict(cases)
    found = outputs_of(tmp_path / "m", [case | {"label__": case["label"]} for case in cases])
    spelt = str if classes[0] == "1" else type(classes[0])
    assert {*map(type, found["label"].tolist())} == {spelt}
    assert_same(found, [each | {"label": spelt(each["label"])} for each in predictions])


# A middle, how far the values lie from it, and their decimals.
FINE = [(1_770_000_000, 3600, 0), (20_260_116, 15, 0), (-122.4194, 0.002, 7)]


@pytest.mark.parametrize(
    ("learner", "form"),
    [("auto", "typical"), ("auto", "cut"), ("mlp", "range"), ("pegasos", "wide range")],
)
async def test_numbers_of_any_size_and_spread_give_the_peers_answers(tmp_path, learner, form):
    rng, path = np.random.default_rng([*(learner + form).encode()]), tmp_path / "m"
    sizes = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-3, 12, 4)
    drawn = [(size, abs(size) / 10 ** rng.uniform(0, 8), 15) for size in sizes.tolist()]
    for middle, reach, decimals in FINE + drawn:
        units = {form: middle if form == "cut" else [middle - reach, middle + reach]}
        units = {"range": [-2 * abs(middle), 2 * abs(middle)]} if form == "wide range" else units
        vector = {"name": "v", "kind": "vector", "size": 3, "keep": [3, 1]}
        features = [{"name": "x"} | units, vector | units, {"name": "price", "cut": 0.1}]
        classes = [0, 1, 2][: rng.choice([2, 3] if learner == "pegasos" else [0, 2, 3])]
        label = {"classes": classes} if classes else {"kind": "number"}
        task = make_task(features=features, label=label, learner={"name": learner})
        z, prices = rng.uniform(-1, 1, (300, 4)), rng.choice([0, 0.1, 0.2], 300).tolist()
        values = (middle + reach * z).round(decimals).tolist()
        cases = [{"x": v[0], "v": v[1:], "price": p} for v, p in zip(values, prices, strict=True)]
        labels = z[:60, 0] - z[:60, 3]
        labels = np.digitize(labels, [0, 0.6][: len(classes) - 1]) if classes else labels
        cases += [{}, {"v": [None, 0, middle]}]
        async with peer_of(task) as peer:
            await peer.teach_many(
                {"features": case, "label": y} for case, y in zip(cases, labels, strict=False)
            )
            for personal in (False, True):
                peer.export(path, personal=personal)
                assert "price" not in doubles_of(path)
                assert_same(outputs_of(path, cases), peer.predict(cases, personal=personal))


@pytest.mark.parametrize("personal", [False, True], ids=["by the task", "by the personal model"])
async def test_a_predicted_unix_time_is_right_to_the_second(tmp_path, personal):
    start, path = 1_770_000_000, tmp_path / "m"
    label = {"kind": "number", "range": [0, 2e9] if personal else [start, start + 600]}
    cases = [{"x": n / 60} for n in range(60)]
    async with peer_of(make_task(features=[{"name": "x"}], label=label)) as peer:
        await peer.teach_many(
            {"features": case, "label": start + 600 * case["x"]} for case in cases
        )
        peer.export(path, personal=personal)
        labels = [each["label"] for each in peer.predict(cases, personal=personal)]
    assert doubles_of(path) == {"label"}
    assert outputs_of(path, cases)["label"].tolist() == pytest.approx(labels, rel=0, abs=0.01)


@pytest.mark.parametrize("label", [{"classes": [0, 1]}, {"kind": "number"}], ids=str)
async def test_a_model_that_was_carried_over_to_wider_units_stays_exact(tmp_path, label):
    start, path, state = 1_770_000_000, tmp_path / "m", tmp_path / "state"
    narrow, wide = (
        make_task(features=[{"name": "time", "typical": typical}], label=label)
        for typical in ([start, start + 3600], [-2e9, 2e9])
    )
    cases = [{"time": start + 36 * n} for n in range(100)]
    async with peer_of(narrow, state=state) as peer:
        await peer.teach_many({"features": c, "label": n // 50} for n, c in enumerate(cases))
    migrate(state, CompiledTask(wide), None, drop=False)
    async with peer_of(wide, state=state) as peer:
        peer.export(path)
        assert_same(outputs_of(path, cases), peer.predict(cases))
    assert "time" in doubles_of(path)


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
async def test_only_the_inputs_that_need_it_are_double(tmp_path, learner):
    ordinary = {
        "year": {"typical": [2020, 2025]},
        "pressure": {"typical": [1005, 1020]},
        "density": {"typical": [0.993, 1.0]},
        "bytes": {"range": [0, 1e12]},
        "constant": {"range": [7, 7]},
        "income": {"cut": 250_000},
        "fever": {"cut": 37.85},
    }
    fine = {
        "time": {"typical": [1.77e9, 1.7701e9]},
        "date": {"range": [20260101, 20261231]},
        "longitude": {"range": [-180, 180], "cut": -73.9857},
        "deadline": {"cut": 1.8e9},
        "pair": {"kind": "vector", "size": 2, "typical": [[0, 1], [52.51, 52.52]]},
    }
    features = [{"name": name} | units for name, units in (ordinary | fine).items()]
    async with peer_of(make_task(features=features, learner={"name": learner})) as peer:
        await peer.teach({"year": 2024}, "small")
        peer.export(tmp_path / "m")
    assert doubles_of(tmp_path / "m") == {*fine}


async def test_a_task_of_one_wide_category_has_no_dense_column(tmp_path):
    task = make_task(features=[{"name": "town", "kind": "category", "values": [*range(70)]}])
    cases = [{"town": n} for n in range(71)]
    async with peer_of(task) as peer:
        await peer.teach_many(
            {"features": [n], "label": ["small", "large"][n % 2]} for n in range(9)
        )
        peer.export(tmp_path / "m", personal=True)
        assert_same(outputs_of(tmp_path / "m", cases), peer.predict(cases, personal=True))


@pytest.mark.parametrize("kind", ["text", "sparse", "category"])
async def test_hashed_features_are_refused_by_name(tmp_path, kind):
    async with peer_of(make_task(features=[{"name": "x"}, {"name": "h", "kind": kind}])) as peer:
        await peer.teach({"x": 1}, "small")
        with pytest.raises(InputError, match=r"hashes 'h'.*/v1/model"):
            peer.export(tmp_path / "m")
    assert not (tmp_path / "m").exists()


async def test_without_the_library_the_extra_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("gossip_learning.peer.export.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "onnx", None)
    async with peer_of(make_task()) as peer:
        await peer.teach([1, 2], "small")
        status, answer = await asyncio.to_thread(http, f"{peer.url}/v1/model.onnx")
    assert status == 501
    assert "gossip-learning[onnx]" in answer["error"]
