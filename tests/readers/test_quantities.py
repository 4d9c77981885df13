"""Durations, multiples and ranges are read as numbers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records
from support.files import write
from support.tasks import make_task


@pytest.fixture
def read(tmp_path):
    def reader(cells, **keys):
        task = CompiledTask(make_task(features=[{"name": "x", **keys}, {"name": "n"}]))
        path = write(tmp_path, "x,n\n" + "".join(f'"{cell}",1\n' for cell in cells))
        records, notes = read_records(path, task, Hints(header=True), labelled=False)
        return [record["features"]["x"] for record in records], "\n".join(notes)

    return reader


@pytest.mark.parametrize(
    ("cells", "numbers", "note"),
    [
        (["2h 50m", "45m", "3H"], [10_200, 2700, 10_800], "converted to seconds"),
        (["14 min 27 s", "1 hour and 5 mins.", "1h30m"], [867, 3900, 5400], "to seconds"),
        (["PT2H50M", "1 days 02:03:04", "30:00:01"], [10_200, 93_784, 108_001], "to seconds"),
        (["PT13M", "PT2H"], [780, 7200], "to seconds"),
        (["35:49", "0:07", "120:00"], [2149, 7, 7200], "in the unit after the colon"),
        (["P3M", "P1Y"], [3, 12], "to months"),
        (["1.8T", "138B", "5M"], [1.8e12, 138e9, 5e6], "plain numbers"),
        (["1,5 h", "20 min"], [5400, 1200], "to seconds"),
        (["2 years 3 months", "1y 1m", "5m"], [27, 13, 5], "converted to months"),
        (["19M", "201k", "950", "1.1m", "2B"], [19e6, 201e3, 950, 1.1e6, 2e9], "plain numbers"),
        (["7"] * 5000 + ["8.2K"], [7] * 5000 + [8200], "plain numbers"),
        (["1.2K", "950"], [1200, 950], "plain numbers"),
        (["8.2 million"], [8.2e6], "plain numbers"),
        (["2100 - 2850", "900", "-5 to -3"], [2475, 900, -4], "a range in 2 cells"),
        (["5\u201310 kg", "3 kg"], [7.5, 3], "its middle"),
        (["$10-$20", "$1,200 - $1,400"], [15, 1300], "its middle"),
        (["50-70k", "900-1.1k", "2M"], [60e3, 1000, 2e6], "its middle"),
        (["300 K", "280 K", "290 K"], [300, 280, 290], "without their unit"),
        (["5 min"] * 20 + ["2 h"], [5] * 20 + [120], "converted to min"),
        (["5m", "6m", "7m"], [5, 6, 7], "whether m is minutes, months, millions or metres"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_they_are_read_with_a_note(read, cells, numbers, note):
    found, notes = read(cells)
    assert found == numbers
    assert note in notes


@pytest.mark.parametrize(
    ("unit", "cells", "numbers"),
    [
        ("s", ["45m"], [2700]),
        ("s", ["3 h", "2 h", "60"], [10_800, 7200, 60]),
        ("min", ["1h 5m"], [65]),
        ("1", ["45m", "3K"], [45e6, 3000]),
        (":", ["2:30"], [150]),
        ("k", ["5k", "1M"], [5, 1000]),
    ],
)
def test_a_tasks_unit_makes_a_cell_mean_the_same_in_any_company(read, unit, cells, numbers):
    assert read(cells, unit=unit)[0] == numbers


@pytest.mark.parametrize(
    "cell",
    [
        "9 - 3",
        "12B",
        "2h 5kg",
        "1.2.3h 5min",
        "$50-$70k",
        "2024-03-05",
        "555-0123",
        "01275-7662",
        "1-2-3",
    ],
)
def test_what_only_looks_like_one_is_refused(read, cell):
    with pytest.raises(InputError, match="line 3: column 'x': expected a number"):
        read(["7", cell])


@pytest.mark.parametrize("cells", [["45m", "12", "3m"], ["1D", "1W", "6M"], ["10k", "1500m"]])
def test_an_m_that_nothing_settles_is_named_as_the_cause(read, cells):
    with pytest.raises(InputError, match="whether m is minutes, months, millions or metres"):
        read(cells)


@pytest.mark.parametrize(("unit", "cell"), [("s", "2:30"), (":", "2:30:00"), (":", "2 h")])
def test_a_duration_that_may_be_in_minutes_or_in_hours_is_never_converted(read, unit, cell):
    with pytest.raises(InputError, match=f"expected a number .* in the unit '{unit}'"):
        read([cell], unit=unit)


def test_kelvins_among_plain_numbers_are_no_thousands(read):
    with pytest.raises(InputError, match="line 2: column 'x': expected a number"):
        read(["300 K", "290", "310 K", "280"])


@given(st.lists(st.text("019.,- :hmskMe$", max_size=9), max_size=4))
def test_any_cells_give_numbers_within_the_limit_or_a_clear_error(read, cells):
    try:
        numbers = read(["1", *cells])[0]
    except InputError:
        return
    assert all(number is None or abs(number) <= 1e30 for number in numbers)
