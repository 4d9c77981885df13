"""Dates and times in files, however they are spelt."""

from datetime import UTC, datetime, timedelta, timezone

import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.times import read_time
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records
from support.files import parquet, workbook, write
from support.tasks import make_task

TASK = CompiledTask(make_task(features=[{"name": "at", "kind": "time"}, {"name": "n"}]))
MOMENTS = [datetime(2023, 11, 1) + timedelta(hours=180 * n, minutes=7 * n) for n in range(40)]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%m-%d-%y"]
DATES += ["%d/%m/%y", "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%a, %d %b %Y", "%Y年%m月%d日", "%Y%m%d"]
CLOCKS = ["%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S%p", "%H:%M:%S+05:30", "%H:%M:%S -0700"]
CLOCKS += ["%H:%M UTC", "%H:%M:%SZ"]


@pytest.fixture
def read(tmp_path):
    def reader(cells, **hints):
        if isinstance(cells, list):
            cells = "at,n\n" + "".join(f'"{cell}",1\n' for cell in cells)
        path = write(tmp_path, cells)
        records, reader.notes = read_records(path, TASK, Hints(**hints), labelled=False)
        return [record["features"]["at"] for record in records]

    return reader


def spelt(pattern, moments=MOMENTS):
    return [each.strftime(pattern) for each in moments]


@pytest.mark.parametrize("pattern", DATES)
def test_a_date_in_any_spelling_with_or_without_a_time(read, pattern):
    assert read(spelt(pattern)) == spelt("%Y-%m-%d")
    for clock in CLOCKS:
        assert read(spelt(f"{pattern} {clock}")) == spelt("%Y-%m-%dT%H:%M:%S")
    assert not read.notes


@pytest.mark.parametrize("pattern", CLOCKS)
def test_a_time_of_day_alone(read, pattern):
    assert read(spelt(pattern)) == spelt("%H:%M:%S")


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("Mon Apr 06 22:19:45 PDT 2009", "2009-04-06T22:19:45"),
        ("10/Oct/2000:13:55:36 -0700", "2000-10-10T13:55:36"),
        ("Tue Mar 05 2024 08:00:00 GMT+0100 (CET)", "2024-03-05T08:00:00"),
        ("March 3rd, 2024 at 5 p.m.", "2024-03-03T17:00:00"),
        ("2024-02-29 24:00", "2024-03-01T00:00:00"),
        ("20240305083000", "2024-03-05T08:30:00"),
        ("2024-03", "2024-03-01"),
        ("4-Mar-70", "1970-03-04"),
        ("Mar-24", "2024-03-01"),
        ("45356", "2024-03-05"),
        ("45356.75", "2024-03-05T18:00:00"),
        ("1709627400", "2024-03-05T08:30:00"),
        ("1709121400", "2024-02-28T11:56:40"),
        ("202403050830", "2024-03-05T08:30:00"),
        ("2024-03-05T08:30+01:00[Europe/Oslo]", "2024-03-05T08:30:00"),
        ("1709627400000", "2024-03-05T08:30:00"),
    ],
)
def test_further_spellings(read, cell, expected):
    assert read([cell]) == [expected]


def test_the_order_is_settled_by_the_column_or_else_by_the_option(read):
    assert read(["03/04/2024"] * 3000 + ["13/04/2024"])[0] == "2024-04-03"
    assert read(["03/04/2024", "04/13/2024"])[0] == "2024-03-04"
    assert read(["04/04/2024"]) == ["2024-04-04"]
    with pytest.raises(InputError, match=r"line 2: .*'at'.* --date-order dmy or --date-order mdy$"):
        read(["03/04/2024", "05/06/2024"])
    assert read(["03/04/2024"], date_order="mdy") == ["2024-03-04"]
    with pytest.raises(InputError, match="line 3: column 'at': expected a date"):
        read(["03/04/2024", "04/13/2024"], date_order="dmy")
    with pytest.raises(InputError, match="--date-order ymd"):
        read(spelt("%y-%m-%d", MOMENTS[:3]))
    assert read(spelt("%y-%m-%d"), date_order="ymd") == spelt("%Y-%m-%d")


@pytest.mark.parametrize("cell", ["2021-02-31", "04/13/2024", "25:00", "7", "14/04"])
def test_what_is_no_date_is_refused_with_its_line_and_without_its_value(read, cell):
    with pytest.raises(InputError, match="line 4: column 'at': expected a date or a time;"):
        read(["13/04/2024", "14/04/2024", cell])


def test_words_among_dates_are_missing_and_a_date_among_times_is_its_midnight(read):
    cells = ["never", "", "0000-00-00", "2024-03-05", "2024-03-05 10:00"]
    assert read(cells) == [None] * 3 + ["2024-03-05T00:00:00", "2024-03-05T10:00:00"]
    assert read.notes == ["column 'at': no date, so read as missing: line 2, 4"]
    with pytest.raises(InputError, match="holds no dates"):
        read(["soon"])


def test_typed_cells_and_zones_count_as_the_time_that_they_show(read):
    east = [each.replace(tzinfo=timezone(timedelta(hours=9))) for each in MOMENTS]
    assert east[0].astimezone(UTC).day != east[0].day
    expected = spelt("%Y-%m-%dT%H:%M:%S")
    assert read(parquet({"at": east, "n": [1] * len(east)})) == expected
    assert read(workbook({"s": [["at", "n"], *([str(each), 1] for each in east)]})) == expected


def test_an_unknown_zone_spoils_only_its_own_column(read):
    column = pyarrow.array([0], pyarrow.timestamp("s", "Mars/Tharsis"))
    assert read(parquet({"at": ["10:00"], "other": column})) == ["10:00:00"]
    with pytest.raises(InputError, match="holds no dates"):
        read(parquet({"at": column}))


@given(st.lists(st.text("0129:/-. TZapm+", max_size=19) | st.floats().map(str), max_size=3))
def test_any_cells_give_what_a_peer_takes_or_a_clear_error(read, cells):
    try:
        values = read(["9999-12-31 24:00"[: len(cells) * 8], *cells], header=True)
    except InputError:
        return
    assert all(any(read_time(value)) for value in values if value is not None)
