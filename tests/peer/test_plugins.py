"""A user's learner in real daemons and swarms."""

import json

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.config import read_task
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.protocol import learners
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


@pytest.mark.system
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
    answered = command("gossip-peer", "predict", "--file", test, "--url", daemons[0].url)
    assert [line.split()[0] for line in answered.stdout.splitlines()] == ["large", "small"]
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


MATRIX = """
    def initial(self, columns):
        return [[0.0] * columns] * 2
"""


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("cause", ["another shape", "unknown learner 'perceptron'"])
async def test_the_records_outlast_a_plug_in_that_has_changed_or_gone(tmp_path, cause):
    task, plugin, state = write_task(tmp_path / "task.toml"), tmp_path / "mine.py", tmp_path / "s"
    settings = {"state": state, "plugin": plugin, "listen": "127.0.0.1:0"}
    plugin.write_text(EXAMPLE.read_text())
    async with Peer(task, **settings) as peer:
        await peer.teach(**RECORDS[0])
    stored = (state / "peer.sqlite3").read_bytes()
    if cause == "another shape":
        plugin.write_text(EXAMPLE.read_text() + MATRIX)
        with pytest.raises(InputError, match=r"'perceptron' now makes.*migrate --drop"):
            await Peer(task, **settings).__aenter__()
    else:
        del learners._known["perceptron"], settings["plugin"]
        task.write_text(make_task().to_toml())
    with pytest.raises(InputError, match=f"weights in .* cannot be read.*{cause}.*--drop"):
        migrate(state, read_task(task), None, drop=False)
    assert (state / "peer.sqlite3").read_bytes() == stored
    outcome = migrate(state, read_task(task), None, drop=True)
    assert (outcome.changed, outcome.weights_of) == (True, ())
    async with Peer(task, **settings) as peer:
        assert peer.status()["records"] == 1


@pytest.mark.usefixtures("own_registry")
async def test_nan_from_a_batched_update_shows_as_the_peers_problem(tmp_path):
    simple = EXAMPLE.read_text().split("    def update")[0]
    batched = "    def update_batch(self, w, records, t):\n        return w + float('nan')\n"
    (plugin := tmp_path / "mine.py").write_text(simple + batched)
    task = write_task(tmp_path / "task.toml")
    async with Peer(task, plugin=plugin, listen="127.0.0.1:0") as peer:
        await peer.teach(**RECORDS[0])
        await eventually(lambda: "the learner 'perceptron'" in (peer.status()["problem"] or ""))


@pytest.mark.system
def test_a_plug_in_that_is_not_used_gets_a_warning():
    done = command("gossip-testbed", "simulate", "iris", "--cycles=1", f"--plugin={EXAMPLE}")
    assert "the learner is auto; to use one of the plug-in's" in done.stderr


@pytest.mark.system
def test_the_workers_of_a_real_swarm_load_it_and_keep_to_a_topology():
    options = ["--peers=12", "--cycles=5", "--period=0.05", "--workers=2", "--topology=ring"]
    result = testbed_json("run", "iris", *options, f"--plugin={EXAMPLE}", "--learner=perceptron")
    assert (result["views"], result["rejected"]) == ({"known": 12, "max_in_degree": 2}, {})
    assert result["curve"][-1]["similarity"] > 0 < result["received"]


@pytest.mark.system
def test_a_real_partition_cuts_only_two_edges_of_a_ring():
    options = ["--peers=12", "--cycles=10", "--period=0.05", "--topology=ring", "--partition=0:10"]
    faults = testbed_json("run", "iris", *options)["faults"]
    assert 0 < faults["partitioned"] < faults["offered"] / 3
