"""A user's learner in real daemons and swarms."""

import json

import pytest

from gossip_learning.peer import Peer
from support.processes import ROOT, command, eventually, http, refusal, testbed_json, wait_for
from support.tasks import make_task

EXAMPLE = ROOT / "examples/perceptron.py"
RECORDS = [{"features": [2, 1], "label": "large"}, {"features": [-1, 2], "label": "small"}]


def write_task(path, **changes):
    text = make_task(period=0.05, learner={"name": "pegasos"}, **changes).to_toml()
    path.write_text(text.replace("pegasos", "perceptron").replace("lambda = 0.0001\n", ""))
    return path


def labels(daemon, instances):
    answer = http(f"{daemon.url}/v1/predict", {"instances": instances})[1]
    return [each["label"] for each in answer.get("predictions", ())]


@pytest.mark.swarms
def test_daemons_learn_with_it_are_watched_and_migrate(processes, tmp_path):
    task, plugin, daemons = write_task(tmp_path / "task.toml"), f"--plugin={EXAMPLE}", []
    lacking = command("gossip-peer", "run", "--task", task, "--state", tmp_path / "none")
    assert "unknown learner 'perceptron'" in refusal(lacking)
    for name, record in zip("ab", RECORDS, strict=True):
        joins = [f"--join={seed.address}" for seed in daemons]
        daemons.append(processes.daemon(task, name, plugin, *joins).ready())
        http(f"{daemons[-1].url}/v1/records", record)
    wait_for(lambda: all(labels(d, [[2, 1], [-1, 2]]) == ["large", "small"] for d in daemons))
    (test := tmp_path / "test.jsonl").write_text("\n".join(map(json.dumps, RECORDS)))
    watched = testbed_json("watch", daemons[0].url, "--test", test, "--duration=0", plugin)
    assert watched["curve"][-1]["error"] == 0
    daemons[0].terminate()
    daemons[0].wait()
    write_task(task, features=[{"name": name} for name in ("new", "height", "weight")])
    done = command("gossip-peer", "migrate", "--state", tmp_path / "a", "--task", task, plugin)
    assert "the weights of 2 features" in done.stdout
    daemon = processes.daemon(task, "a", plugin).ready()
    assert labels(daemon, [[0, 2, 1], [0, -1, 2]]) == ["large", "small"]


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("mistake", ["w * float('nan')", "w.sum(9)"])
async def test_a_learner_that_fails_is_named_and_the_stored_model_stays(tmp_path, caplog, mistake):
    task, plugin = write_task(tmp_path / "task.toml"), tmp_path / "mine.py"
    settings = {
        "state": tmp_path / "state",
        "plugin": plugin,
        "listen": "127.0.0.1:0",
        "capacity": 2,
    }
    plugin.write_text(EXAMPLE.read_text())
    async with Peer(task, **settings) as peer:
        await peer.teach(**RECORDS[0])
        model = peer.model()
    plugin.write_text(EXAMPLE.read_text().replace("return w\n", f"return {mistake}\n"))
    async with Peer(task, **settings) as peer:
        await peer.teach(**RECORDS[0])
        assert "the learner 'perceptron' failed" in peer.status()["problem"]
        await eventually(lambda: "the learner 'perceptron' failed" in caplog.text)
    async with Peer(task, **settings) as peer:
        assert (peer.model(), peer.status()["records"]) == (model, 2)


@pytest.mark.swarms
def test_the_workers_of_a_real_swarm_load_it_and_keep_to_a_topology():
    options = ["--peers=12", "--cycles=5", "--period=0.05", "--workers=2", "--topology=ring"]
    result = testbed_json("run", "iris", *options, f"--plugin={EXAMPLE}", "--learner=perceptron")
    assert (result["views"], result["rejected"]) == ({"known": 12, "max_in_degree": 2}, {})
    assert result["curve"][-1]["similarity"] > 0 < result["received"]
