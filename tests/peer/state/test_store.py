"""What a state folder keeps, erases and refuses."""

import json
import os
import random
import re
import resource
import shutil
import sqlite3
import struct
from contextlib import closing

import pytest

from gossip_learning.peer import InputError, Peer, StorageError
from gossip_learning.peer.state.store import FILE_NAME, RESERVE, Store
from gossip_learning.peer.state.teaching import RepeatableNoise
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import TALL, make_task, people

MARK = 187.654321
FILLING = "INSERT INTO records (value, crc) VALUES (zeroblob(1e6), 0)"


def peer(folder, task=None, **settings):
    return Peer(task or make_task(), state=folder, listen="127.0.0.1:0", **settings)


def contents(folder):
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    return {name: data for name, data in files.items() if name == FILE_NAME or any(data)}


def holds_mark(folder):
    data = b"".join(contents(folder).values())
    return str(MARK).encode() in data or struct.pack("<d", MARK) in data


def stored_records(folder):
    with closing(Store(folder)) as store:
        return store.records()


@pytest.fixture
async def folder(tmp_path):
    async with peer(tmp_path / "state", capacity=2) as first:
        await first.teach({"height": MARK}, "large")
        await first.teach(TALL, "large")
    return tmp_path / "state"


async def refused(folder, message, **settings):
    before = contents(folder)
    with pytest.raises((InputError, StorageError), match=message):
        async with peer(folder, **{"capacity": 2} | settings):
            pass
    assert contents(folder) == before


def test_the_files_are_private(folder):
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


async def test_a_forgotten_record_is_gone_from_the_files_at_once(folder):
    assert holds_mark(folder)
    async with peer(folder, capacity=2) as again:
        await again.forget()
        assert not holds_mark(folder)
    assert not holds_mark(folder)


async def test_a_displaced_record_is_erased(folder):
    async with peer(folder, capacity=2) as again:
        await again.teach(TALL, "large")
        assert str(MARK).encode() not in b"".join(contents(folder).values())


@pytest.mark.parametrize("keep", [20, 70])
def test_no_piece_of_a_displaced_record_stays_in_the_files(tmp_path, keep):
    rng, records = random.Random(keep), []
    with closing(Store(tmp_path)) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        while len(records) < 1500:
            numbers = range(len(records), len(records) + rng.choice([1, 1, 2, 9]))
            records += [{"note": f"<{n}>" * rng.choice([2, 20, 60, 200, 900])} for n in numbers]
            oldest = max(min(numbers[0], keep) + len(numbers) - keep, 0)
            entries = {"checkpoint": bytes(rng.randrange(6000))}
            store.write(entries, records[numbers[0] :], oldest=oldest)
            found = set(re.findall(rb"<(\d+)>", b"".join(contents(tmp_path).values())))
            assert min(map(int, found)) == max(len(records) - keep, 0)
        assert store.records() == records[-keep:]
        assert store._value("SELECT count(*) FROM records WHERE crc & (crc - 1)") == keep


async def test_copies_of_a_folder_that_never_held_a_record_draw_different_noise(tmp_path):
    task = make_task(features=[{"name": f"x{n}", "range": [0, 200]} for n in range(40)])
    async with peer(tmp_path / "image", task, epsilon=30):
        pass
    for name in "ab":
        async with peer(
            shutil.copytree(tmp_path / "image", tmp_path / name), task, epsilon=30
        ) as copy:
            await copy.teach([MARK] * 40, "large")
    assert stored_records(tmp_path / "a") != stored_records(tmp_path / "b")


async def test_other_settings_that_would_lose_something_are_refused(folder):
    await refused(folder, "belongs to another task", task=make_task(name="other"))
    await refused(folder, "give --capacity 2", capacity=1)
    await refused(folder, "made without --epsilon", epsilon=1)


async def test_a_newer_store_is_left_alone(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
    await refused(folder, "newer version")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"junk" * 2000,
        lambda data: data[:5000],
        lambda data: b"",
        lambda data: data[:1],
        lambda data: data[:4096] + b"\xff" * 64 + data[4160:],
        lambda data: data.replace(b"187.6", b"987.6"),
        lambda data: re.sub(rb'{"features":{"height":187.*?"}', lambda m: bytes(len(m[0])), data),
    ],
    ids=[
        "overwritten",
        "cut short",
        "cut to nothing",
        "one byte",
        "broken page",
        "changed digit",
        "a record of zeros",
    ],
)
async def test_a_damaged_store_is_left_alone(folder, damage):
    (folder / FILE_NAME).write_bytes(damage((folder / FILE_NAME).read_bytes()))
    await refused(folder, "is damaged")


def test_a_full_disk_loses_nothing(folder):
    before = stored_records(folder)
    with closing(Store(folder)) as store:
        store._db.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StorageError, match="is full"):
            store.write({}, people(500), oldest=2)
    assert stored_records(folder) == before


@pytest.mark.parametrize("how", ["all", "one", "one after a restart"])
def test_forgetting_also_erases_what_a_failed_write_left_in_free_pages(tmp_path, how):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(Store(tmp_path)) as store:
        store.write({}, people(2000))
        store.write({}, oldest=2000 if how == "all" else 1900)
        size = (tmp_path / FILE_NAME).stat().st_size
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(StorageError, match="cannot write"):
                store.write({}, [{"height": [MARK] * 50_000}])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert holds_mark(tmp_path)
        if how == "one after a restart":
            store.close()
            store = Store(tmp_path)
        store.erase({}) if how == "all" else store.erase_one(50, {})
        store.close()
    assert not holds_mark(tmp_path)
    assert (tmp_path / FILE_NAME).stat().st_size < size / 4 or how != "all"


def test_any_text_and_number_is_stored_as_it_was_given(tmp_path):
    values = ["\x00\x7f\U0001f600", "\ud800", 10**40, 1e-7, 1.0, float("inf"), float("nan"), None]
    with closing(Store(tmp_path)) as store:
        store.write({}, [{"value": value} for value in values])
        assert repr([record["value"] for record in store.records()]) == repr(values)


async def test_a_records_file_is_read_once_and_does_not_undo_forgetting(tmp_path):
    path = tmp_path / "mine.jsonl"
    path.write_text(json.dumps(people(1)[0]))
    for expected in (1, 0):
        async with peer(tmp_path / "state", records=path) as running:
            assert running.status()["records"] == expected
            await running.forget()


async def test_with_epsilon_only_one_noisy_copy_of_a_record_ever_exists(tmp_path):
    task = make_task(features=[{"name": f"x{n}", "range": [0, 200]} for n in range(40)])
    copies = []
    for name, features in [("a", [MARK] * 40), ("a", [str(MARK)] * 40), ("b", [MARK] * 40)]:
        async with peer(tmp_path / name, task, epsilon=30) as private:
            await private.forget()
            await private.teach(features, "large")
        assert not holds_mark(tmp_path / name)
        copies.append(stored_records(tmp_path / name))
    assert copies[0] == copies[1] != copies[2]


async def test_records_on_the_same_side_of_a_cut_get_independent_noise(tmp_path):
    async with peer(
        tmp_path, make_task(features=[{"name": "x", "cut": 0}]), epsilon=0.1, capacity=40
    ) as private:
        for x in range(1, 41):
            await private.teach([x], "large")
    assert {record["label"] for record in stored_records(tmp_path)} == {"small", "large"}


async def test_a_records_file_that_grew_adds_only_its_new_rows(tmp_path):
    path = tmp_path / "rows.csv"
    settings = {
        "state": tmp_path / "state",
        "records": path,
        "capacity": 9,
        "listen": "127.0.0.1:0",
    }
    for count, text in ((2, "150,50,small\n" * 2), (3, "150,50,small\n" * 2 + "190,90,large\n")):
        path.write_text(text)
        os.utime(path, (count, count))
        async with Peer(make_task(), **settings) as peer:
            assert peer.status()["records"] == count


def test_records_that_differ_only_in_a_wide_category_get_independent_noise():
    feature = {"name": "town", "kind": "category", "values": list(range(100))}
    encoder = CompiledTask(make_task(features=[feature])).encoder
    examples = [encoder.example({"features": [town], "label": "small"}) for town in (1, 2, 1)]
    first, second, again = (RepeatableNoise(bytes(32), example).random() for example in examples)
    assert again == first != second


@pytest.mark.parametrize("keep", [1, 30, 200])
def test_the_file_levels_off_at_a_steady_number_of_records(tmp_path, keep):
    """Clearing the zeroed rows copies the live ones, so it grows to twice their size."""
    rng, sizes = random.Random(keep), []
    with closing(Store(tmp_path)) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        for number in range(3000):
            record = {"note": "x" * rng.randrange(900, 1100), "number": number}
            store.write(
                {"checkpoint": bytes(rng.randrange(8000, 9000))}, [record], oldest=number >= keep
            )
            sizes.append((tmp_path / FILE_NAME).stat().st_size)
        assert (tmp_path / f"{FILE_NAME}-journal").stat().st_size == RESERVE
    assert max(sizes) <= 2.25 * sizes[keep - 1]
    # Rows of uneven sizes fill the pages a little better in some rounds than in others.
    assert max(sizes) <= 1.05 * max(sizes[:1000])


@pytest.mark.parametrize(("size", "fits"), [(5000, True), (500_000, False)])
def test_erasing_without_room_keeps_all_else_that_fits(folder, monkeypatch, size, fits):
    with closing(Store(folder)) as store:
        store.write({}, people(500))
        others = {name: value for name, value in store.entries().items() if name != "checkpoint"}
        monkeypatch.setattr(store, "_append", lambda _: store._db.execute(FILLING))
        store._db.execute("PRAGMA max_page_count = 1")
        store.erase({"checkpoint": bytes(size)})
        with pytest.raises(InputError, match="another peer is running"):
            Store(folder)
    assert not holds_mark(folder)
    with closing(Store(folder)) as store:
        assert store.records() == []
        assert store.entries() == others | ({"checkpoint": bytes(size)} if fits else {})


def test_erasing_without_room_keeps_the_old_value_of_an_entry_that_does_not_fit(
    folder, monkeypatch
):
    """Or a folder that was about to gain its task's units would belong to no task."""
    with closing(Store(folder)) as store:
        before = store.entries()
        monkeypatch.setattr(store, "_append", lambda _: store._db.execute(FILLING))
        store._db.execute("PRAGMA max_page_count = 1")
        store.erase({"fingerprint": b"new", "task": bytes(500_000)})
        assert store.records() == []
        assert store.entries()["fingerprint"] == before["fingerprint"]
