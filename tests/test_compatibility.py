"""What releases stored and sent must still be read. The fixtures are never regenerated."""

import json
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gossip_learning.peer import Peer
from gossip_learning.peer.config import new_keyring, read_task
from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.store import ERASED, FILE_NAME, Store
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from support.processes import ROOT, command, http, killed_at_statements, run, succeeds, wait_for
from support.tasks import SHORT, TALL, at, estimates, make_node, make_task

FIRST_RELEASE = "120fcf4"
# Each release's commit, and its folder that holds the package.
RELEASES = {FIRST_RELEASE: "src", "10dd8ed": ".package"}
FOLDER = Path(__file__).parent / "fixtures" / "format-1"
STATE, DATAGRAMS = (json.loads((FOLDER / f"{n}.json").read_text()) for n in ("state", "datagrams"))


async def test_a_state_folder_and_its_task_open_whole(tmp_path):
    folder = shutil.copytree(FOLDER / "state", tmp_path / "state")
    # The period is so long that nothing is sent to the stored view.
    settings = {"state": folder, "capacity": 3, "listen": "127.0.0.1:0", "period": 43_200}
    async with Peer(FOLDER / "task.toml", **settings) as peer:
        assert (peer.model_age, peer.status()["view"]) == (STATE["model_age"], STATE["view"])
        for key, voted in (("predictions", False), ("voted", True)):
            for now, then in zip(peer.predict(STATE["instances"], voted), STATE[key], strict=True):
                assert now["label"] == then["label"]
                assert now["probabilities"] == pytest.approx(then["probabilities"], abs=1e-5)
    with closing(Store(folder)) as store:
        stored = [(record["features"]["mass"], record["label"]) for record in store.records()]
    assert stored == [(180, "apple"), (160.5, "pear"), (40, "plum")]


async def test_a_state_folder_of_format_1_keeps_everything_when_it_changes(tmp_path):
    folder = shutil.copytree(FOLDER / "state", tmp_path / "state")
    with closing(Store(folder)) as store:
        entries, records = store.entries(), store.records()
        store.write({}, records[:1], keep=4)
    with closing(Store(folder)) as store:
        assert (store.entries(), store.records()) == (entries, records + records[:1])
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (3,)


async def test_a_state_folder_of_format_2_and_a_task_with_a_cut_open_whole(tmp_path):
    sample = shutil.copytree(FOLDER.with_name("format-2"), tmp_path / "sample")
    then = json.loads((sample / "state.json").read_text())
    settings = {"state": sample / "state", "capacity": 70, "epsilon": 8, "period": 43_200}
    async with Peer(sample / "task.toml", listen="127.0.0.1:0", **settings) as peer:
        assert peer.status()["records"] == 70
        assert [each["label"] for each in peer.predict([SHORT, TALL])] == ["small", "large"]
        await peer.teach(**then["taught first"])
    with closing(Store(sample / "state")) as store:
        assert store.records()[-2:] == [then["last copy"], then["first copy"]]


async def test_a_state_folder_of_format_3_opens_whole(tmp_path):
    sample = shutil.copytree(FOLDER.with_name("format-3"), tmp_path / "sample")
    then = json.loads((sample / "state.json").read_text())
    with closing(Store(sample / "state")) as store:
        assert [record.get("id") for record in store.records()] == then["ids"]
    settings = {"state": sample / "state", "capacity": 100, "period": 43_200}
    async with Peer(sample / "task.toml", listen="127.0.0.1:0", **settings) as peer:
        assert [each["label"] for each in peer.predict([SHORT, TALL])] == ["small", "large"]
        await peer.forget(then["ids"][-1])
        assert peer.status()["records"] == len(then["ids"]) - 1


@pytest.mark.parametrize("sample", ["format-1", "format-2", "mlp"])
def test_a_kill_at_any_step_of_the_change_of_format_loses_nothing(tmp_path, sample):
    def contents(folder):
        with closing(Store(folder)) as store:
            entries = {k: v for k, v in store.entries().items() if k != ERASED}
            return store._value("PRAGMA user_version"), entries, store.records()

    def copy(name):
        return shutil.copytree(FOLDER.with_name(sample) / "state", tmp_path / str(name))

    version, entries, records = before = contents(copy("untouched"))
    after = 3, entries, [*records[1:], {"id": "new"}]
    copies = [copy(statement) for statement in [*range(1, 70), 999]]
    change = "store.Store(folder).write({}, [{'id': 'new'}], without=[0])"
    codes = killed_at_statements(change, copies)
    assert version < 3
    assert codes[0] == -signal.SIGKILL
    assert codes[-1] == 0
    for folder, code in zip(copies, codes, strict=True):
        assert contents(folder) == (before if code else after)


async def test_a_state_folder_and_datagrams_with_hidden_units_mean_what_they_did(tmp_path):
    sample = shutil.copytree(FOLDER.with_name("mlp"), tmp_path / "sample")
    then = json.loads((sample / "state.json").read_text())
    task = read_task(sample / "task.toml").task
    restarted, hearer = make_node(task=task), make_node(task=task)
    with closing(Store(sample / "state")) as store:
        checkpoint = store.entries()["checkpoint"]
    Checkpoint.unpack(checkpoint, restarted.compiled.layout).restore_models(restarted)
    for datagram in then["datagrams"]:
        hearer.receive(12, bytes.fromhex(datagram), at(1))
    for node, key in ((restarted, "scores"), (hearer, "scores after the datagrams")):
        predictions = node.trainer.predictor().predict(node.compiled.encoder.rows(then["instances"]))
        assert [each["score"] for each in predictions] == pytest.approx(then[key], rel=1e-4)
    assert [*estimates(hearer)[:2]] == then["estimates after the datagrams"]
    settings = {"state": sample / "state", "capacity": 30, "period": 43_200}
    async with Peer(task, listen="127.0.0.1:0", **settings) as peer:
        assert peer.status()["records"] == 30
        assert peer.model_age >= then["model_age"]


@pytest.mark.parametrize("sent", DATAGRAMS.values(), ids=DATAGRAMS)
def test_datagrams_are_understood(sent):
    task = Task.from_dict(
        read_task(FOLDER / "task.toml").task.to_dict() | {"learner": sent["learner"]}
    )
    node = make_node(task=task, keyring=sent["key"] and new_keyring([bytes.fromhex(sent["key"])]))
    for datagram in sent["datagrams"]:
        node.receive(1, bytes.fromhex(datagram), at(1))
    assert list(map(address.show, node.overlay.view.addresses())) == sent["view"]
    predictions = node.trainer.predictor().predict(node.compiled.encoder.rows(STATE["instances"]))
    assert [each["score"] for each in predictions] == pytest.approx(sent["scores"], rel=1e-4)


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """For each release, and for today, the environment in which Python runs it."""
    environments = {}
    for release, package in RELEASES.items():
        if not succeeds("git", "-C", ROOT, "cat-file", "-e", release):
            pytest.skip(f"this checkout does not have commit {release}")
        folder = tmp_path_factory.mktemp(release)
        run("git", "-C", ROOT, "archive", "--output", folder / "old.tar", release)
        run("tar", "-xf", folder / "old.tar", "-C", folder)
        environments[release] = os.environ | {"PYTHONPATH": str(folder / package)}
    return {"today": os.environ} | environments


@pytest.mark.parametrize("label", ["class", "number"])
def test_daemons_of_every_release_learn_in_one_swarm(processes, releases, tmp_path, label):
    """Each release holds the records of one town, so none can be right without both others."""
    towns = dict(zip(releases, ["Ayr", "Bath", "Cork"], strict=True))
    truth = ["a", "b", "c"] if label == "class" else [0, 100, 200]
    task = make_task(
        period=0.03,
        features=[
            {"name": "height"},
            {"name": "town", "kind": "category", "values": [*towns.values()]},
        ],
        label={"classes": truth} if label == "class" else {"kind": "number"},
    )
    (tmp_path / "task.toml").write_text(task.to_toml())
    cases = [{"height": 175, "town": town} for town in towns.values()]

    def start(number, release, *options):
        words = ["-m", "gossip_learning.peer", "run", "--task", tmp_path / "task.toml"]
        words += ["--state", tmp_path / str(number), "--capacity", 10, *options]
        words += ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        return processes.start("python", *words, env=releases[release])

    def is_right(daemon):
        answers = http(f"{daemon.ready().url}/v1/predict", {"instances": cases})[1]
        labels = [answer["label"] for answer in answers.get("predictions", ())]
        return labels == pytest.approx(truth, abs=15) and daemon.status()["model_age"] > 300

    daemons = []
    for number, release in enumerate([*releases] * 2):
        held = (
            {"features": {"height": 170 + n, "town": towns[release]}, "label": truth[number % 3]}
            for n in range(10)
        )
        (records := tmp_path / f"{number}.jsonl").write_text("\n".join(map(json.dumps, held)))
        seed = ["--join", daemons[0].ready().address] if daemons else []
        daemons.append(start(number, release, "--records", records, *seed))
    wait_for(lambda: all(map(is_right, daemons)))

    statuses = [daemon.status() for daemon in daemons]
    # The first release has no census and no gate.
    assert [s.get("estimated_peers") in (1, 2, 3, 4) for s in statuses] == [True, False, True] * 2
    assert not any(status["rejected"] for status in statuses[1::3])
    # While the releases' models are still apart, a gate may refuse some, and a quota a burst.
    for status in statuses:
        assert status["rejected"].keys() <= {"implausible", "flooding"}
        assert sum(status["rejected"].values()) < status["received"] / 4

    for number in (1, 2) * (label == "class"):  # today's commands work with the older daemons
        url, records = ["--url", daemons[number].url], tmp_path / f"{number}.jsonl"
        taught = command("gossip-peer", "teach", "--file", records, *url)
        assert taught.stdout == "records held: 10\n"
        assert command("gossip-peer", "predict", "town=Cork", *url).stdout.startswith("c\t")

    # Today's daemon takes over the folders that they have just written, with nobody to learn from.
    for daemon in daemons:
        daemon.terminate()
    assert [daemon.wait(30) for daemon in daemons] == [0] * 6
    for heir in [start(number, "today", "--period", 43_200) for number in (1, 2)]:
        assert heir.ready().status()["records"] == 10
        answers = http(f"{heir.url}/v1/predict", {"instances": cases})[1]["predictions"]
        assert [answer["label"] for answer in answers] == pytest.approx(truth, abs=25)
