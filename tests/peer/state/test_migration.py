"""Carrying a state folder over to a changed task."""

import json
import random
import shutil
import signal
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.config import read_task
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.migration.carrying import (
    answering_model,
    carry_checkpoint,
    carry_records,
    lasting,
)
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.peer.state.store import FILE_NAME, Store
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.typical import with_typical
from support.processes import command, eventually, http, killed_at_statements, refusal, wait_for
from support.tasks import SHORT, TALL, make_node, make_task, people, ring

FIXTURES = Path(__file__).parents[2] / "fixtures"
FIRST_ORCHARD = read_task(FIXTURES / "format-1" / "task.toml", to_learn=False).task
ORCHARD = with_typical(FIRST_ORCHARD, {"size": [(3, 11)]})
# The period is so long that nothing is sent to a stored view.
QUIET = {"listen": "127.0.0.1:0", "period": 43_200}
AGE = {"name": "age", "range": [0, 120]}


def changed(task, **changes):
    return make_task(**task.to_dict() | changes)


def with_feature(task, feature):
    return changed(task, features=[feature, *task.to_dict()["features"]])


def copy_of(version, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{version}" / "state", tmp_path / "state")


def contents(folder):
    with closing(Store(folder)) as store:
        return store.entries(), store.records()


def run_migrate(folder, task, *options):
    (path := folder.with_name("new.toml")).write_text(task.to_toml())
    return command("gossip-peer", "migrate", "--state", folder, "--task", path, *options)


async def taught(folder, task, records, **options):
    async with Peer(task, state=folder, capacity=len(records), **QUIET, **options) as peer:
        for record in records:
            await peer.teach(**record)


async def test_a_folder_of_the_first_release_keeps_records_peers_and_answers(tmp_path):
    folder = copy_of(1, tmp_path)
    then = json.loads((FIXTURES / "format-1/answers.json").read_text())
    table = with_feature(ORCHARD, AGE).to_dict()
    table["features"][2]["values"].append("blue")
    table["label"]["classes"].insert(0, "fig")
    new, held = Task.from_dict(table), contents(folder)[1]
    with pytest.raises(InputError, match="`gossip-peer migrate`"):
        async with Peer(new, state=folder, capacity=3, **QUIET):
            pass

    kept = "kept: 3 records, 1 known peer and the weights of 6 features\nstill to be learned: 'age'"
    assert kept in run_migrate(folder, new, "--old-task", FIXTURES / "format-1/task.toml").stdout
    assert not migrate(folder, CompiledTask(new), None, drop=False).changed
    assert contents(folder)[1] == [r | {"features": r["features"] | {"age": None}} for r in held]
    async with Peer(new, state=folder, capacity=3, **QUIET) as peer:
        assert peer.status()["view"] == then["view"]
        for now, before in zip(peer.predict(then["instances"]), then["predictions"], strict=True):
            assert now["label"] == before["label"]
            assert now["score"] == pytest.approx(before["score"], rel=1e-4)


def test_an_old_task_that_the_folder_does_not_hold_is_asked_for(tmp_path):
    folder = copy_of(1, tmp_path)
    table = ORCHARD.to_dict()
    table["features"][0]["range"] = [0, 900]
    new, before = CompiledTask(Task.from_dict(table)), (folder / FILE_NAME).read_bytes()
    with pytest.raises(InputError, match="give that file with --old-task, or give up"):
        migrate(folder, new, None, drop=False)
    with pytest.raises(InputError, match="old task given is not the state folder's task"):
        migrate(folder, new, make_task(), drop=True)
    assert (folder / FILE_NAME).read_bytes() == before
    spare = shutil.copytree(folder, tmp_path / "spare")
    assert len(migrate(folder, new, FIRST_ORCHARD, drop=False).weights_of) == 6
    without = migrate(spare, new, None, drop=True)
    assert (without.records, without.peers, without.weights_of) == (3, 1, ())


async def test_an_old_folder_gains_its_task_when_a_peer_runs_on_it(tmp_path):
    folder = copy_of(1, tmp_path)
    async with Peer(ORCHARD, state=folder, capacity=3, **QUIET):
        pass
    assert Task.from_dict(json.loads(contents(folder)[0]["task"])) == ORCHARD


async def test_data_is_dropped_only_when_asked_and_then_leaves_no_trace(tmp_path):
    features = [{"name": "height"}, {"name": "note", "kind": "text", "buckets": 8}]
    old = make_task(features=features, label={"classes": ["a", "b", "unusual"]})
    new = make_task(features=features[:1], label={"classes": ["a", "b"]})
    rows = [(150, "secretive", "a"), (190, None, "b"), (777, "", "unusual")]
    records = [{"features": row[:2], "label": row[2]} for row in rows]
    await taught(folder := tmp_path / "state", old, records)
    before = contents(folder)
    message = refusal(run_migrate(folder, new))
    assert "1 record with another label; the value of 'note' in 1 record" in message
    assert contents(folder) == before

    outcome = json.loads(run_migrate(folder, new, "--drop", "--json").stdout)
    # The model was made of the peer's own records, so it would show the one that went.
    assert (outcome["records"], outcome["weights_of"], len(outcome["dropped"])) == (2, [], 2)
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    assert not any(trace in stored for trace in (b"secretive", b"unusual", b"777"))


async def test_a_folder_that_is_absent_or_in_use_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a peer's state folder"):
        migrate(tmp_path / "typo", CompiledTask(ORCHARD), None, drop=True)
    assert not (tmp_path / "typo").exists()
    async with Peer(make_task(), state=tmp_path, **QUIET):
        with pytest.raises(InputError, match="another peer is running"):
            migrate(tmp_path, CompiledTask(ORCHARD), None, drop=True)


async def test_randomised_copies_stay_as_they_are(tmp_path):
    old = read_task(FIXTURES / "format-2" / "task.toml").task
    folder = copy_of(2, tmp_path)
    entries, copies = contents(folder)

    def carried(task, old_task=None):
        return migrate(folder, CompiledTask(task), old_task, drop=False), *contents(folder)

    outcome, now, records = carried(changed(old, learner={"variant": "rw"}), old)
    assert (records, now["secret"], outcome.notes) == (copies, entries["secret"], [])
    with pytest.raises(InputError, match="needs a public range or cut for feature 'age'"):
        carried(with_feature(old, {"name": "age"}))
    outcome, now, records = carried(new := with_feature(old, AGE))
    assert records == copies
    assert now["secret"] != entries["secret"]
    assert "spends epsilon again" in outcome.notes[0]
    async with Peer(new, state=folder, capacity=70, epsilon=8, **QUIET) as peer:
        assert [each["label"] for each in peer.predict([SHORT, TALL])] == ["small", "large"]

    table = new.to_dict()
    table["features"][1]["cut"] += 1
    with pytest.raises(InputError, match="no place for the value of 'height' in 70 records"):
        carried(Task.from_dict(table))


async def test_a_records_file_that_was_taught_need_not_suit_the_new_task(tmp_path):
    (path := tmp_path / "own.csv").write_text("150,50,small\n")
    options = {"state": tmp_path / "state", "records": path, "epsilon": 4, **QUIET}
    async with Peer(make_task(), **options):
        pass
    copies = contents(options["state"])[1]
    migrate(options["state"], CompiledTask(new := with_feature(make_task(), AGE)), None, False)
    async with Peer(new, **options):
        pass
    assert contents(options["state"])[1] == copies


@pytest.mark.parametrize(
    ("value", "size", "is_copy", "carried", "is_lost"),
    [
        ([1, 2], 3, False, [1, 2, None], False),
        ([1, 2, None], 2, False, [1, 2], False),
        ([1, 2, 3], 2, False, [1, 2], True),
        ({"1": 5}, 3, False, {"1": 5}, False),
        ({"1": 5, "3": 6}, 2, False, {"1": 5}, True),
        ({"1": None, "2": 6}, 3, True, {"1": None, "2": 6, "3": None}, False),
        ("words", 2, False, None, True),
    ],
)
def test_a_vector_follows_its_size(value, size, is_copy, carried, is_lost):
    task = make_task(features=[{"name": "v", "kind": "vector", "size": size}])
    held = [{"features": {"v": value}, "label": "small"}]
    [record], losses = carry_records(held, CompiledTask(task), task if is_copy else None)
    assert (record["features"], bool(losses)) == ({"v": carried}, is_lost)


FEATURES = [
    {"name": "n", "typical": [35, 65]},
    {"name": "pair", "kind": "category", "values": ["x", "y"]},
    {"name": "colour", "kind": "category", "values": ["r", "g", "b"]},
    {"name": "farm", "kind": "category", "buckets": 70},
    {"name": "v", "kind": "vector", "size": 40},
    {"name": "note", "kind": "text", "buckets": 300},
]
LABELS = {"two": ["a", "b"], "three": ["a", "b", "c"], "number": None}


def made_up(rng, classes):
    values = [rng.gauss(50, 9), rng.choice("xy"), rng.choice("rgb"), rng.choice("pqr")]
    values += [{str(rng.randint(1, 40)): rng.random()}, " ".join(rng.choices("stuvw", k=3))]
    features = {feature["name"]: value for feature, value in zip(FEATURES, values, strict=True)}
    return {"features": features, "label": rng.choice(classes) if classes else rng.gauss(900, 40)}


@pytest.mark.parametrize(
    ("learner", "label"),
    [*product(["auto", "mlp"], LABELS), ("pegasos", "two"), ("adaline", "three")],
)
@settings(max_examples=5)
@given(st.randoms(use_true_random=True))
def test_additions_and_a_new_order_change_no_answer(learner, label, rng):
    classes = LABELS[label]
    shape = {"classes": classes} if classes else {"kind": "number", "typical": [830, 970]}
    features = rng.sample(FEATURES, rng.randint(1, len(FEATURES)))
    old = make_task(features=features, label=shape, learner={"name": learner})
    records = carry_records([made_up(rng, classes) for _ in range(30)], CompiledTask(old), None)[0]
    node = make_node(task=old, records=records)
    for _ in range(3):
        node.trainer.train_alone()

    def grown(items):
        items = [*items, "new"][: len(items) + rng.randint(0, 1)]
        return rng.sample(items, len(items))

    features = [
        feature | {"values": grown(feature["values"])} if "values" in feature else feature
        for feature in rng.sample(FEATURES, len(FEATURES))
    ]
    features = [feature | {"size": 45} if "size" in feature else feature for feature in features]
    shape = {"classes": grown(classes)} if classes else shape
    new = changed(old, features=features, label=shape, max_datagram=rng.choice([600, 9000]))
    heir = make_node(task=new)
    checkpoint, tasks = Checkpoint.of(node), (node.compiled, heir.compiled)
    model = answering_model(checkpoint, node.compiled)
    packed = carry_checkpoint(checkpoint, model, *tasks, len(records)).pack()
    Checkpoint.unpack(packed, heir.compiled).restore(heir, 0)
    assert lasting(*tasks).keys() == records[0]["features"].keys()

    instances = [record["features"] for record in records]
    before, after = (
        n.trainer.predictor().predict(n.compiled.encoder.rows(instances)) for n in (node, heir)
    )
    if classes and learner in ("auto", "mlp"):
        odds = [
            [p["probabilities"]["a"] / p["probabilities"]["b"] for p in s] for s in (before, after)
        ]
        np.testing.assert_allclose(*odds, rtol=1e-3)
    else:
        sure = [n for n, answer in enumerate(before) if answer["score"]]
        assert [after[n]["label"] for n in sure] == pytest.approx(
            [before[n]["label"] for n in sure], abs=0.01
        )


@pytest.mark.parametrize(
    ("old", "new", "weights"),
    [("pegasos", "adaline", 2), ("pegasos", "auto", 0), ("auto", "pegasos", 0)],
)
async def test_another_learner_gets_the_records_and_the_weights_that_it_can_use(
    tmp_path, old, new, weights
):
    await taught(tmp_path, make_task(learner={"name": old}), people(4))
    outcome = migrate(tmp_path, CompiledTask(task := make_task(learner={"name": new})), None, False)
    assert (outcome.records, len(outcome.weights_of), bool(outcome.notes)) == (
        4,
        weights,
        not weights,
    )
    async with Peer(task, state=tmp_path, capacity=4, **QUIET) as peer:
        assert peer.model_age


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [
        ({"name": "auto"}, {"name": "mlp"}, None),
        ({"name": "mlp"}, {"name": "mlp", "hidden": 200}, None),
        ({"name": "mlp"}, {"name": "mlp", "hidden": 30}, "2 hidden units"),
        ({"name": "mlp"}, {"name": "auto"}, "32 hidden units"),
    ],
)
async def test_other_hidden_units_change_no_answer_at_first_and_fewer_are_mentioned(
    tmp_path, old, new, lost
):
    def answers(task):
        compiled = CompiledTask(task)
        checkpoint = Checkpoint.unpack(contents(tmp_path)[0]["checkpoint"], compiled)
        [model] = answering_model(checkpoint, compiled).voters
        return model.scores(compiled.encoder.rows([SHORT, TALL, [170, 70]]))

    await taught(tmp_path, before := make_task(learner=old), ring(20))
    then = answers(before)
    outcome = migrate(tmp_path, CompiledTask(after := make_task(learner=new)), None, False)
    assert len(outcome.weights_of) == 2
    assert [lost in note for note in outcome.notes] == [True] * bool(lost)
    assert answers(after) == pytest.approx(then, abs=1e-5)


async def test_a_lone_peer_learns_what_only_its_new_learner_can(tmp_path):
    def error(peer):
        answers = peer.predict([record["features"] for record in held])
        return np.mean([a["label"] != r["label"] for a, r in zip(answers, held, strict=True)])

    async with Peer(make_task(), state=tmp_path, capacity=100, **QUIET) as peer:
        await peer.teach_many(held := ring(100))
        assert error(peer) > 0.25
    migrate(tmp_path, CompiledTask(task := make_task(learner={"name": "mlp"})), None, False)
    async with Peer(task, state=tmp_path, capacity=100, **QUIET | {"period": 0.01}) as peer:
        await eventually(lambda: error(peer) < 0.15)


async def test_a_killed_migration_leaves_the_old_folder_or_the_new_one(tmp_path):
    old, new = make_task(), with_feature(make_task(), AGE)
    await taught(folder := tmp_path / "state", old, people(2))
    with closing(Store(folder)) as store:
        store.write({}, people(300))
    (tmp_path / "new.toml").write_text(new.to_toml())
    statements = [*range(5, 30, 3), *sorted(random.Random(0).sample(range(30, 330), 8)), 9999]
    copies = [shutil.copytree(folder, tmp_path / str(number)) for number in statements]
    task = "config.read_task(folder.with_name('new.toml'))"
    codes = killed_at_statements(f"migrate(folder, {task}, None, False)", copies)
    assert codes == [-signal.SIGKILL] * (len(copies) - 1) + [0]
    before = (folder / FILE_NAME).read_bytes()
    assert any((copy / FILE_NAME).read_bytes() != before for copy in copies[:-1])
    assert all(contents(copy) == contents(folder) for copy in copies[:-1])
    migrate(copies[-2], CompiledTask(new), None, drop=False)
    assert contents(copies[-2]) == contents(copies[-1]) != contents(folder)


def test_a_live_swarm_changes_its_task_one_peer_at_a_time(processes, tmp_path):
    old = make_task(period=0.05)
    new = changed(with_feature(old, AGE), label={"classes": ["small", "large", "child"]})
    (tmp_path / "old.toml").write_text(old.to_toml())
    (tmp_path / "new.toml").write_text(new.to_toml())
    daemons = []
    for n in range(3):
        join = ["--join", daemons[0].address] if daemons else []
        daemons.append(
            processes.daemon(tmp_path / "old.toml", str(n), "--capacity=20", *join).ready()
        )
        for record in people(5, seed=n):
            http(f"{daemons[n].url}/v1/records", record)

    def says(daemon, *instances):
        answers = http(f"{daemon.url}/v1/predict", {"instances": instances})[1]
        return [answer["label"] for answer in answers.get("predictions", ())]

    def is_settled(daemon):
        status = daemon.status()
        knows = says(daemon, SHORT, TALL) == ["small", "large"]
        return knows and status["estimated_records"] == 15 and status["model_age"] > 50

    wait_for(lambda: all(map(is_settled, daemons)))
    for n in reversed(range(3)):
        daemons[n].terminate()
        daemons[n].wait()
        assert "kept: 5 records, 2 known peers" in run_migrate(tmp_path / str(n), new).stdout
        # No --join: the known peers are enough.
        options = ["--capacity=20", "--listen", daemons[n].address]
        daemons[n] = processes.daemon(tmp_path / "new.toml", str(n), *options).ready()
        assert int(daemons[n].expect(r"model age: (\d+)")[1]) > 50
        assert all(says(daemon, SHORT, TALL) == ["small", "large"] for daemon in daemons)
    wait_for(lambda: all(map(is_settled, daemons)))

    child = {"height": 110, "weight": 21, "age": 6}
    for step in range(5):
        http(
            f"{daemons[0].url}/v1/records",
            {"features": child | {"age": 4 + step}, "label": "child"},
        )
    wait_for(lambda: says(daemons[2], child, TALL) == ["child", "large"])


async def test_the_one_class_of_a_windows_past_keeps_its_name(tmp_path):
    async with Peer(make_task(), state=tmp_path, capacity=1, **QUIET) as peer:
        for _ in range(3):
            await peer.teach(TALL, "large")
    new = CompiledTask(make_task(label={"name": "size", "classes": ["large", "small"]}))
    migrate(tmp_path, new, None, drop=False)
    past = Checkpoint.unpack(contents(tmp_path)[0]["checkpoint"], new).past
    assert new.classes[int(past.label)] == "large"
