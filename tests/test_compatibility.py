"""What releases stored must still be read. The fixtures are never regenerated.

Each is a state folder that a release wrote, with its task and the answers that it gave.
"""

import json
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.config import read_task
from gossip_learning.peer.state.migration.folder import migrate, task_with_units
from gossip_learning.peer.state.store import FILE_NAME, FORMAT, Store
from gossip_learning.protocol.task.compiled import CompiledTask
from support.processes import command, eventually, killed_at_statements, refusal
from support.tasks import SHORT, TALL, make_task

FIXTURES = Path(__file__).parent / "fixtures"
WITHOUT_UNITS = ["format-1", "format-1-number", "format-2-classes", "format-3-number"]
# Their tasks have ranges or `typical`, or a learner that needs neither.
WITH_UNITS = ["format-2", "format-2-mlp", "format-3", "format-3-pegasos", "format-4"]
# The period is so long that nothing is sent to a stored view.
QUIET = {"listen": "127.0.0.1:0", "period": 43_200, "capacity": 100}


def copy_of(name, folder):
    """Its state folder and its task file."""
    sample = shutil.copytree(FIXTURES / name, folder / name)
    return sample / "state", sample / "task.toml"


def noted(name, file="answers.json"):
    return json.loads((FIXTURES / name / file).read_text())


def records_in(state):
    with closing(Store(state)) as store:
        return store.records()


def format_of(state):
    with closing(sqlite3.connect(state / FILE_NAME)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


async def assert_opens_whole(name, state, task):
    """Twice, since the first start saves it in today's format."""
    then, held = noted(name), records_in(state)
    assert format_of(state) == int(name.split("-")[1])
    assert held == then["records"] if "records" in then else len(held) == then["held"]
    for _ in range(2):
        async with Peer(task, state=state, epsilon=then.get("epsilon"), **QUIET) as peer:
            status = peer.status()
            assert (status["model_age"], status["view"]) == (then["model_age"], then["view"])
            assert status["records"] == len(held)
            for key, voted in (("predictions", False), ("voted", True)):
                answers = peer.predict(then["instances"], voted)
                for now, before in zip(answers, then[key], strict=True):
                    now.pop("notes", None)
                    assert now == {k: pytest.approx(v, abs=1e-4) for k, v in before.items()}
        assert (format_of(state), records_in(state)) == (FORMAT, held)


def test_every_fixture_is_tried_and_todays_format_has_one():
    assert {path.name for path in FIXTURES.iterdir()} == {*WITH_UNITS, *WITHOUT_UNITS}
    assert f"format-{FORMAT}" in WITH_UNITS


@pytest.mark.parametrize("name", WITH_UNITS)
async def test_a_state_folder_opens_whole_with_its_own_task(tmp_path, name):
    await assert_opens_whole(name, *copy_of(name, tmp_path))


@pytest.mark.parametrize("name", WITHOUT_UNITS + WITH_UNITS)
async def test_a_state_folder_opens_whole_with_the_task_that_is_written_from_it(tmp_path, name):
    state, task = copy_of(name, tmp_path)
    if name in WITHOUT_UNITS:
        with pytest.raises(InputError, match="migrate --write-task"):
            Peer(task)
    written, notes = task_with_units(state, read_task(task, to_learn=False).task)
    assert not notes
    await assert_opens_whole(name, state, written)


@pytest.mark.parametrize("name", WITHOUT_UNITS)
def test_a_migration_to_the_written_task_loses_nothing(tmp_path, name):
    state, task = copy_of(name, tmp_path)
    written, held = task_with_units(state, read_task(task, False).task)[0], records_in(state)
    outcome = migrate(state, CompiledTask(written), None, drop=False)
    assert (outcome.unlearned, outcome.notes, records_in(state)) == ([], [], held)


def write_task(state, path, *options):
    return command("gossip-peer", "migrate", "--state", state, "--write-task", path, *options)


def test_the_written_task_has_rough_units_and_the_folder_stays_as_it_was(tmp_path):
    state, _ = copy_of("format-3-number", tmp_path)
    before = (state / FILE_NAME).read_bytes()
    assert write_task(state, tmp_path / "new.toml").returncode == 0
    task = read_task(tmp_path / "new.toml").task
    assert (task.features[0].typical, task.label.typical) == ((20, 140), (300, 1500))
    assert (state / FILE_NAME).read_bytes() == before


def test_a_folder_of_format_1_needs_its_task_to_write_one(tmp_path):
    state, task = copy_of("format-1-number", tmp_path)
    new, other = tmp_path / "new.toml", FIXTURES / "format-1" / "task.toml"
    assert "give that file with --task" in refusal(write_task(state, new))
    assert "not the state folder's task" in refusal(write_task(state, new, "--task", other))
    assert not new.exists()
    assert write_task(state, new, "--task", task).returncode == 0
    assert read_task(new).task.label.typical == (300, 1500)


async def test_once_a_folder_has_learned_in_its_units_others_need_a_migration(tmp_path):
    state, _ = copy_of("format-3", tmp_path)
    async with Peer(FIXTURES / "format-3" / "task.toml", state=state, **QUIET):
        pass
    with pytest.raises(InputError, match="`gossip-peer migrate`"):
        await Peer(make_task(), state=state, **QUIET).__aenter__()


async def test_a_crash_after_a_correction_leaves_a_folder_that_opens_with_its_new_units(tmp_path):
    (state, _), name = copy_of("format-3", tmp_path), noted("format-3", "state.json")["ids"][-1]
    async with Peer(make_task(), state=state, **QUIET) as peer:
        await peer.teach({"height": 123}, "small", id=name)
        async with peer._persistence._changing:  # so that no save is under way
            crashed = shutil.copytree(state, tmp_path / "crashed")
    async with Peer(make_task(), state=crashed, **QUIET) as peer:
        assert name in peer.ids()


async def test_upgraded_peers_answer_all_the_while_that_they_learn_a_new_model(tmp_path):
    (one, task), (other, _) = (copy_of("format-3", tmp_path / name) for name in "ab")
    settings, then = QUIET | {"period": 0.005}, noted("format-3")
    async with (
        Peer(task, state=one, **settings) as first,
        Peer(task, state=other, join=first.address, **settings) as second,
    ):

        def has_moved_on(peer):
            assert [each["label"] for each in peer.predict([SHORT, TALL])] == ["small", "large"]
            return peer.model_age > then["model_age"]

        await eventually(lambda: all([has_moved_on(first), has_moved_on(second)]))


def test_a_state_folder_of_format_1_keeps_everything_when_it_changes(tmp_path):
    state, _ = copy_of("format-1", tmp_path)
    with closing(Store(state)) as store:
        entries, records = store.entries(), store.records()
        store.write({}, records[:1])
    stored = [(record["features"]["mass"], record["label"]) for record in records]
    assert stored == [(180, "apple"), (160.5, "pear"), (40, "plum")]
    with closing(Store(state)) as store:
        assert (store.entries(), store.records()) == (entries, records + records[:1])
    assert format_of(state) == FORMAT


async def test_a_record_that_is_taught_again_gets_the_noise_that_format_2_gave_it(tmp_path):
    (state, task), then = copy_of("format-2", tmp_path), noted("format-2", "state.json")
    async with Peer(task, state=state, epsilon=8, **QUIET) as peer:
        await peer.teach(**then["taught first"])
    assert records_in(state)[-2:] == [then["last copy"], then["first copy"]]


async def test_the_ids_of_format_3_still_name_their_records(tmp_path):
    (state, task), ids = copy_of("format-3", tmp_path), noted("format-3", "state.json")["ids"]
    async with Peer(task, state=state, **QUIET) as peer:
        await peer.forget(ids[-1])
    assert [record.get("id") for record in records_in(state)] == ids[:-1]


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3"])
def test_a_kill_at_any_step_of_the_change_of_format_loses_nothing(tmp_path, name):
    def contents(folder):
        with closing(Store(folder)) as store:
            return store._value("PRAGMA user_version"), store.entries(), store.records()

    def copy(statement):
        return shutil.copytree(FIXTURES / name / "state", tmp_path / str(statement))

    version, entries, records = before = contents(copy("untouched"))
    after = FORMAT, entries, [*records[1:], {"id": "new"}]
    copies = [copy(statement) for statement in [*range(1, 70), 999]]
    change = "store.Store(folder).write({}, [{'id': 'new'}], without=[0])"
    codes = killed_at_statements(change, copies)
    assert version < FORMAT
    assert codes[0] == -signal.SIGKILL
    assert codes[-1] == 0
    for folder, code in zip(copies, codes, strict=True):
        assert contents(folder) == (before if code else after)
