"""Of the file that `--records` names, only what has changed is applied."""

import os
from contextlib import asynccontextmanager, closing

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.peer.state.records_file import ROWS
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import make_task


class Device:
    def __init__(self, folder):
        self.state, self.file, self.task = folder / "state", folder / "rows.csv", make_task()

    def write(self, *heights, ids=""):
        keys = [f"{name}," for name in ["key", *ids]] if ids else [""] * (len(heights) + 1)
        rows = ["height,weight,size", *(f"{height},70,small" for height in heights)]
        self.file.write_text("".join(f"{k}{row}\n" for k, row in zip(keys, rows, strict=True)))
        self.id_column = "key" if ids else None

    @asynccontextmanager
    async def running(self, **settings):
        usual = {"records": self.file, "id_column": self.id_column, "period": 43_200}
        async with Peer(self.task, state=self.state, listen="127.0.0.1:0", **usual | settings) as p:
            yield p

    async def after_a_start(self, **settings):
        async with self.running(**settings):
            pass
        with closing(Store(self.state)) as store:
            self.knows_rows = ROWS in store.entries()
            return sorted(each["features"]["height"] for each in store.records())


@pytest.fixture
def device(tmp_path):
    return Device(tmp_path)


async def test_forgetting_and_correcting_outlast_changes_to_other_rows(device):
    device.write(151, 152, 153, 154, ids="abcd")
    async with device.running() as peer:
        await peer.forget("a")
        await peer.teach({"height": 172}, "small", id="b")
        await peer.teach({"height": 199}, "large")
    device.write(155, "151.0", 152, 163, ids="eabc")
    assert await device.after_a_start() == [155, 163, 172, 199]
    device.write(182, ids="b")
    assert await device.after_a_start() == [182, 199]


async def test_a_forgotten_id_stays_so_though_its_row_is_edited(device, caplog):
    device.write(151, 152, ids="ab")
    async with device.running() as peer:
        await peer.forget("a")
    for height in (161, 171):
        device.write(height, height + 1, ids="ab")
        assert await device.after_a_start() == [height + 1]
    assert "left out 1 edited row" in caplog.text
    async with device.running() as peer:
        await peer.teach({"height": 175}, "small", id="a")
    device.write(181, 172, ids="ab")
    assert await device.after_a_start() == [172, 181]


async def test_a_row_is_taught_once_it_gets_its_label(device):
    device.write(151, 152, ids="ab")
    device.file.write_text(device.file.read_text().replace("151,70,small", "151,70,"))
    assert await device.after_a_start() == [152]
    device.write(151, 152, ids="ab")
    assert await device.after_a_start() == [151, 152]


async def test_a_row_without_a_label_does_not_bring_a_forgotten_id_back(device):
    def write(*heights):
        device.write(151, *heights, ids="abc")
        device.file.write_text(device.file.read_text().replace("151,70,small", "151,70,"))

    write(152, 153)
    async with device.running() as peer:
        await peer.forget("c")
    write(162, 163)
    assert await device.after_a_start() == [162]


@pytest.mark.parametrize("capacity", [None, 4])
async def test_without_ids_a_mended_row_replaces_its_own_record(device, capacity):
    device.write(151, 152, 1530, 152)
    await device.after_a_start(capacity=capacity)
    times = device.file.stat().st_atime_ns, device.file.stat().st_mtime_ns
    device.write(151, 152, 153, 152)
    os.utime(device.file, ns=times)  # as a copy that keeps the times does
    assert await device.after_a_start(capacity=capacity) == [151, 152, 152, 153]
    device.write(151, 152, 153)
    assert await device.after_a_start(capacity=capacity) == [151, 152, 153]


async def test_another_file_adds_to_the_records(device):
    device.write(151, 152)
    await device.after_a_start()
    device.file = device.file.with_name("next.csv")
    device.write(152, 153)
    assert await device.after_a_start() == [151, 152, 152, 153]
    device.file = device.file.rename(device.file.with_name("moved.csv"))
    device.write(152, 153, 154)
    assert await device.after_a_start() == [151, 152, 152, 153, 154]


@pytest.mark.parametrize("ids", ["abc", ""])
async def test_the_task_and_the_file_may_change_together(device, ids):
    device.write(151, 152, 1530, ids=ids)
    async with device.running() as peer:
        if ids:
            await peer.forget("a")
            await peer.teach({"height": 172}, "small", id="b")
    device.task = make_task(features=[{"name": "height"}])
    migrate(device.state, CompiledTask(device.task), None, drop=True)
    device.write(151, 152, 153, ids=ids)
    assert await device.after_a_start() == ([153, 172] if ids else [151, 152, 153])


async def test_a_file_with_ids_is_not_read_without_them(device):
    device.write(151, ids="a")
    await device.after_a_start()
    with pytest.raises(InputError, match="give --id-column 'key'"):
        await device.after_a_start(id_column=None)


async def test_a_file_that_exceeds_the_capacity_is_refused(device):
    device.write(151, 152)
    with pytest.raises(InputError, match=r"rows\.csv: .* --capacity of 1"):
        await device.after_a_start(capacity=1)
    await device.after_a_start(capacity=2)
    device.write(151, 152, 153)  # only its new row has to fit
    assert await device.after_a_start(capacity=2) == [152, 153]


@pytest.mark.parametrize(
    "meanwhile", ["a migration", "an earlier release", "no --records", "another file"]
)
async def test_what_was_forgotten_stays_so_across(device, meanwhile):
    device.write(151, 152, ids="ab")
    async with device.running() as peer:
        await peer.forget("a")
    if meanwhile == "a migration":
        device.task = make_task(features=[{"name": "height"}])
        migrate(device.state, CompiledTask(device.task), None, drop=True)
    elif meanwhile == "an earlier release":
        with closing(Store(device.state)) as store:
            store.write({ROWS: b""})
    (other := device.file.with_name("other.csv")).write_text("key,height,size\nz,199,large\n")
    path = {"no --records": None, "another file": other}.get(meanwhile, device.file)
    await device.after_a_start(records=path)
    device.write(151, 152, 153, ids="abc")
    assert await device.after_a_start() == [152, 153, *[199] * (path == other)]


async def test_the_digests_go_with_the_file(device):
    device.write(151)
    await device.after_a_start()
    assert device.knows_rows
    device.file.unlink()
    assert await device.after_a_start(records=None) == [151]
    assert not device.knows_rows
