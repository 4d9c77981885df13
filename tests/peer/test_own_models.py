"""A user's `Model` in real peers and swarms."""

import json
import threading

import numpy as np
import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.config import read_task
from gossip_learning.peer.plugins import load_plugin
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.protocol import learners
from support.processes import ROOT, command, eventually, http, testbed_json, wait_for
from support.tasks import SHORT, TALL, make_task, people, xor

pytestmark = pytest.mark.usefixtures("own_registry")

EXAMPLE = ROOT / "examples/network.py"
LOCAL = {"listen": "127.0.0.1:0"}


def write_task(path, step=1, **changes):
    load_plugin(EXAMPLE)
    learner = {"name": "network", "step": step}
    path.write_text(make_task(period=0.02, learner=learner, **changes).to_toml())
    return path


def edited(folder, old, new):
    (path := folder / "edited.py").write_text(EXAMPLE.read_text().replace(old, new))
    return path


def scores(peer, **manner):
    return [each["score"] for each in peer.predict([SHORT, TALL], **manner)]


async def trained_alone(task, state):
    async with Peer(task, state=state, period=999, **LOCAL) as peer:
        await peer.teach_many(people(10))
        return scores(peer)


async def test_a_peer_answers_in_every_manner_that_it_can_and_says_which_it_cannot(tmp_path):
    async with Peer(write_task(tmp_path / "task.toml"), period=999, **LOCAL) as peer:
        await peer.teach_many(people(10))
        for manner in ({}, {"voted": True}, {"personal": True}):
            assert np.sign(scores(peer, **manner)).tolist() == [-1, 1]
        assert peer.predict([]) == []
        model, network = (
            json.loads(json.dumps(peer.model(voters=True))),
            learners.learner_class("network")(),
        )
        network.columns, x = 2, (np.array([[*TALL.values()]]) - model["center"]) / model["scale"]
        [[score]] = model["bias"] + model["gain"] * network.scores(np.array(model["parameters"]), x)
        assert score == pytest.approx(scores(peer)[1], rel=1e-4)
        with pytest.raises(InputError, match=r"explain needs a weight.*'network'"):
            peer.predict([TALL], explain=True)
        with pytest.raises(InputError, match="ONNX cannot run the code of the model 'network'"):
            peer.export(tmp_path / "model.onnx")


async def test_predictions_are_answered_in_the_middle_of_a_step(tmp_path, monkeypatch):
    task, began, may_end = write_task(tmp_path / "task.toml"), threading.Event(), threading.Event()
    network = learners.learner_class("network")

    def slow(*arguments, gradient=network.gradient):
        began.set()
        assert may_end.wait(30)
        return gradient(*arguments)

    async with Peer(task, **LOCAL) as peer:
        await peer.teach(TALL, "large")
        monkeypatch.setattr(network, "gradient", slow)
        await eventually(began.is_set)
        assert peer.predict([TALL])[0]["label"] == "large"
        cycle = peer.status()["cycle"]
        may_end.set()
        await eventually(lambda: peer.status()["cycle"] > cycle)
        assert peer.status()["problem"] is None


async def test_a_stored_model_opens_only_with_its_code_and_the_records_outlast_it(tmp_path):
    task, state = write_task(tmp_path / "task.toml"), tmp_path / "state"
    before = await trained_alone(task, state)
    remarked = edited(tmp_path, "UNITS = 16", "UNITS = 16  # or more")
    del learners._known["network"]
    async with Peer(task, state=state, plugin=remarked, period=999, **LOCAL) as peer:
        assert np.sign(scores(peer)).tolist() == np.sign(before).tolist()
        assert peer.model_age > 20
    changed = edited(tmp_path, "tanh", "arctan")
    with pytest.raises(InputError, match=r"'network' has other code.*migrate --drop"):
        await Peer(task, state=state, plugin=changed, **LOCAL).__aenter__()
    assert migrate(state, read_task(task), None, drop=True).records == 10
    async with Peer(task, state=state, **LOCAL) as peer:
        assert peer.status()["records"] == 10


async def test_its_parameters_migrate_to_another_step_and_not_to_other_features(tmp_path):
    task, state = write_task(tmp_path / "task.toml"), tmp_path / "state"
    await trained_alone(task, state)
    outcome = migrate(state, read_task(write_task(task, step=0.5)), None, drop=False)
    assert (outcome.weights_of, outcome.notes) == (["height", "weight"], [])
    async with Peer(task, state=state, period=999, **LOCAL) as peer:
        assert peer.model_age > 20
    write_task(task, features=[{"name": name} for name in ("weight", "height")])
    outcome = migrate(state, read_task(task), None, drop=False)
    assert (outcome.records, outcome.weights_of) == (10, ())
    assert "learned again from the records" in outcome.notes[0]


@pytest.mark.system
def test_daemons_learn_are_watched_restart_and_name_other_code(processes, tmp_path):
    plugin = f"--plugin={edited(tmp_path, 'UNITS = 16', 'UNITS = 300')}"
    task, records, daemons = write_task(tmp_path / "task.toml"), xor(400), []
    assert command("gossip-peer", "check", task, plugin).stdout.endswith("ok\n")
    for n in range(3):
        joins = [f"--join={seed.address}" for seed in daemons[:1]]
        daemons.append(processes.daemon(task, str(n), plugin, *joins).ready())
        http(f"{daemons[-1].url}/v1/records", {"records": records[n:300:3]})
    other = processes.daemon(task, "other", f"--plugin={EXAMPLE}", *joins).ready()
    wait_for(lambda: "model differs in code or size" in (daemons[0].status()["problem"] or ""))
    wait_for(lambda: "the plug-in's code" in (other.status()["problem"] or ""))
    wait_for(lambda: all(each.status()["sharing"] == "resting" for each in daemons))
    (test := tmp_path / "test.jsonl").write_text("\n".join(map(json.dumps, records[300:])))
    urls = [each.url for each in (*daemons, other)]
    watched = testbed_json("watch", *urls, "--test", test, "--duration=0", plugin)
    assert watched["curve"][-1]["error"] < 0.1
    assert [each["problem"] for each in watched["peers"] if not each["up"]] == [
        "its model differs in code or size from that of this --plugin"
    ]
    for each in daemons:
        each.terminate()
        each.wait()
    again = processes.daemon(task, "1", plugin).ready()
    question = {"instances": [record["features"] for record in records[300:]]}
    answers = http(f"{again.url}/v1/predict", question)[1]["predictions"]
    assert (
        np.mean([a["label"] != r["label"] for a, r in zip(answers, records[300:], strict=True)])
        < 0.1
    )
    assert again.status()["sharing"] == "resting"


@pytest.mark.system
def test_the_workers_of_a_real_swarm_train_it():
    options = ["--peers=10", "--deal=even", "--cycles=40", "--period=0.05", "--workers=2"]
    result = testbed_json("run", "wine", *options, f"--plugin={EXAMPLE}", "--learner=network")
    assert result["curve"][-1]["error"] < result["central_error"] + 0.12 < result["trivial_error"]
