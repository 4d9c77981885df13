"""Files that are too large are refused in a line, and the others take little memory."""

import gzip
import random
import subprocess
import sys
import tracemalloc

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.readers import limits
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.records import read_records
from support.files import parquet, workbook, write, zipped
from support.tasks import make_task

ROWS = b"1234.5,6789.1,0.123456,0.654321,1\n" * 70_000
TOO_LARGE = {
    "file": (lambda: ROWS, "it is larger than 2 MiB"),
    "gzip": (lambda: gzip.compress(ROWS), "unpacked, it is larger than 2 MiB"),
    "zip": (lambda: zipped({"a.csv": ROWS}), "unpacked, it is larger than 2 MiB"),
    "rows": (lambda: "1,0\n" * 70_000, "more than 65,536 rows"),
    "columns": (lambda: "1," * 60_000, "more than 50,000 columns"),
    "keys": (lambda: "".join(f'{{"{n}": 1}}\n' for n in range(1100)), "more than 1,048,576 cells"),
    "json": (lambda: "[" + "[]," * 300_000, "more than 65,536 rows"),
    "parquet": (lambda: parquet({"a": [0] * 70_000}), "more than 65,536 rows"),
    "sheet": (
        lambda: workbook({"s": [[1], *[[]] * 999, [None] * 999 + [1]]}),
        "reaches to ALL1001",
    ),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_the_limit_holds_for_every_way_of_being_large(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_BYTES", 2 * limits.MIB)
    content, message = TOO_LARGE[kind]
    with pytest.raises(InputError, match=message):
        read_table(write(tmp_path, content()))


CHILD = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (600 << 20, 600 << 20))
from gossip_learning.readers.reading import read_table
for name in sys.argv[1:]:
    try:
        print(len(read_table(pathlib.Path(name)).lines))
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="free memory is known only on Linux")
def test_a_small_device_reads_small_files_and_refuses_what_would_not_fit(tmp_path):
    small = write(tmp_path, gzip.compress(b"a,b\n1,2\n"), "small")
    bomb = write(tmp_path, gzip.compress(ROWS) * 1300, "bomb")
    with (tmp_path / "huge").open("wb") as huge:
        huge.truncate(3 << 30)
    command = [sys.executable, "-c", CHILD, small, bomb, huge.name, "/dev/zero"]
    read, *refusals = subprocess.check_output(command, text=True).splitlines()
    assert read == "1"
    assert ["the memory that is free here" in line for line in refusals] == [True] * 3


def test_records_take_less_than_ten_times_even_a_file_of_single_digits(tmp_path, monkeypatch):
    monkeypatch.setattr("gossip_learning.readers.grid.SAMPLE_ROWS", 50)
    rng = random.Random(0)
    path = write(tmp_path, "".join(",".join(rng.choices("01", k=21)) + "\n" for _ in range(12_000)))
    features = [{"name": f"x{n}"} for n in range(20)]
    task = CompiledTask(make_task(features=features, label={"classes": [0, 1]}))
    tracemalloc.start()
    try:
        records, _ = read_records(path, task)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(records) == 12_000
    assert peak < 10 * path.stat().st_size
