"""Rows that sum other rows are left out, and no others."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.values import ValueReader
from support.files import parquet, workbook, write

NAMES = ["shop", "staff", "area", "sales"]


def shops(groups=3, each=12):
    rng = np.random.default_rng(groups + each)
    return [
        [[f"g{n}", *rng.integers([1, 20, 80], [10, 99, 999]).tolist()] for _ in range(each)]
        for n in range(groups)
    ]


def flat(groups):
    return [row for group in groups for row in group]


def total(rows, name="Summe"):
    return [name, *(sum(row[n] or 0 for row in rows) for n in range(1, len(rows[0])))]


def as_text(rows):
    csv.writer(text := io.StringIO()).writerows([NAMES[: len(rows[0])], *rows])
    return text.getvalue()


@pytest.fixture
def kept(tmp_path):
    def reader(rows, written=as_text, cases=False, **hints):
        path = write(tmp_path, written(rows))
        table = ValueReader(read_table(path, Hints(**hints), Expected(cases=cases))).table
        reader.notes = table.notes
        return [[*map(str, row)] for row in zip(*table.columns.values(), strict=True)]

    return reader


def texts(rows):
    return [[*map(str, row)] for row in rows]


def two_levels(groups):
    halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
    parts = [[*flat([*g, total(g)] for g in half), total(flat(half))] for half in halves]
    return [*flat(parts), total(flat(groups))]


LAYOUTS = {
    "last": lambda gs: [*flat(gs), total(flat(gs), "合計")],
    "first": lambda gs: [total(flat(gs)), *flat(gs)],
    "without a name": lambda gs: [*flat(gs), total(flat(gs), "")],
    "under an ordinary name": lambda gs: [*flat(gs), total(flat(gs), "g0")],
    "in the middle": lambda gs: [*gs[0], total(flat(gs), "World"), *flat(gs[1:])],
    "first and last": lambda gs: [total(flat(gs)), *flat(gs), total(flat(gs))],
    "with a mean in one column": lambda gs: [*flat(gs), ["Alle", 4.8, *total(flat(gs))[2:]]],
    "in one column only": lambda gs: [*flat(gs), ["Alle", "", "", total(flat(gs))[3]]],
    "below each group": lambda gs: flat([*g, total(g)] for g in gs),
    "above each group": lambda gs: flat([total(g), *g] for g in gs),
    "below one group": lambda gs: [*gs[0], *gs[1], total(gs[1]), *flat(gs[2:])],
    "below groups, and on top": lambda gs: [total(flat(gs)), *flat([*g, total(g)] for g in gs)],
    "on three levels": two_levels,
    "all at the end": lambda gs: [
        *flat(gs),
        *(total(g, f"Summe {g[0][0]}") for g in gs),
        total(flat(gs)),
    ],
    "inside each group": lambda gs: flat([g[0], total(g, g[0][0]), *g[1:]] for g in gs),
}


@pytest.mark.parametrize("shape", [(4, 6), (4, 30), (5, 700)], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_are_found_by_their_sums(kept, layout, shape):
    groups = shops(*shape)
    assert kept(LAYOUTS[layout](groups)) == texts(flat(groups))
    assert kept.notes[-1].startswith("left out as sums of other rows (see --totals): line ")


def test_small_groups_pool_their_evidence_even_with_a_single_column_and_a_lone_row(kept):
    groups = [[[row[0], row[3]] for row in group] for group in shops(900, 2)]
    del groups[7][1], groups[-1][1]
    assert kept(LAYOUTS["below each group"](groups)) == texts(flat(groups))


def test_a_group_numbered_zero_hides_no_other_groups_total(kept):
    groups = [[[n, row[3]] for row in group] for n, group in enumerate(shops(40, 2))]
    groups[0] = [[0, 90_417], [0, 70_122]]  # the one total in which both columns add up
    rows = flat([*group, total(group, group[0][0])] for group in groups)
    assert kept(rows) == texts(flat(groups))


def test_a_timesheets_total_is_found(kept):
    rows = [[row[0], row[3]] for row in shops(1, 20)[0]]
    shown = [[name, f"{n // 60}:{n % 60:02}"] for name, n in [*rows, total(rows)]]
    assert kept(shown) == shown[:-1]


def test_rounding_gaps_signs_and_units_hide_no_total(kept):
    rng = np.random.default_rng(0)
    rows = [[f"g{n % 3}", *rng.normal([0, 50, 9000], [40, 9, 900]).tolist()] for n in range(40)]
    rows[39][2] = None

    def shown(row):
        return [row[0], f"{row[1]:.1f}", row[2] and f"{row[2]:.0f} kg", f"${row[3]:,.2f}"]

    assert (
        len(kept([*map(shown, [*rows[:20], total(rows[:20]), *rows[20:], total(rows[20:])])])) == 40
    )


@pytest.mark.parametrize(
    "written",
    [
        lambda rows: workbook({"s": [NAMES, *rows]}),
        lambda rows: parquet(dict(zip(NAMES, zip(*rows, strict=True), strict=True))),
        lambda rows: json.dumps([dict(zip(NAMES, row, strict=True)) for row in rows]),
    ],
    ids=["workbook", "Parquet", "JSON"],
)
def test_in_any_format(kept, written):
    assert kept(two_levels(shops(4)), written) == texts(flat(shops(4)))


def test_they_are_kept_on_request_and_where_each_is_written_as_a_record(kept):
    def as_records(rows):
        return "".join(json.dumps({"features": row[:-1], "label": row[-1]}) + "\n" for row in rows)

    rows = two_levels(shops(4))
    assert kept(rows, totals="keep") == kept(rows, as_records) == texts(rows)


def test_among_cases_only_those_at_the_end_go_so_that_answers_stay_in_step(kept):
    rows = two_levels(shops(4))
    assert kept(rows, cases=True) == texts(rows[:-3])


def test_sums_that_may_be_records_are_lost_only_on_request(kept):
    rng, rows = np.random.default_rng(0), []
    for month in range(1, 13):
        amounts = rng.integers(100, 9999, 5).tolist()
        rows += [["purchase", f"{day} of {month}", amount] for day, amount in enumerate(amounts)]
        rows.append(["payment", f"9 of {month}", sum(amounts)])
    with pytest.raises(InputError, match=r"line 7: .* give --totals drop or --totals keep"):
        kept(rows)
    assert kept(rows, totals="keep") == kept(rows, cases=True) == texts(rows)
    assert kept(rows, totals="drop") == texts(row for row in rows if row[0] == "purchase")


def test_a_part_that_happens_to_sum_the_other_parts_stays(kept):
    groups = [[[row[0], row[3]] for row in group] for group in shops(20, 3)]
    groups[4][2][1] = groups[4][0][1] + groups[4][1][1]
    assert kept(LAYOUTS["below each group"](groups)) == texts(flat(groups))


HONEST = [
    lambda rng, rows: rng.integers(rng.integers(2), rng.integers(2, 12), rows),
    lambda rng, rows: rng.poisson(2, rows),
    lambda rng, rows: rng.integers(-9, 10, rows),
    lambda rng, rows: rng.zipf(1.8, rows),
    lambda rng, rows: rng.integers(1, 9, rows) * 250,
    lambda rng, rows: rng.choice([4.5, 9.99, 14.49, 19.98], rows),
    lambda rng, rows: np.arange(rows) * rng.integers(1, 9),
]


@settings(max_examples=300)
@given(st.integers(3, 14) | st.just(100), st.integers(1, 3), st.integers(0, 1 << 32))
def test_no_honest_row_is_lost_to_chance(kept, count, width, seed):
    rng = np.random.default_rng(seed)
    columns = [HONEST[rng.integers(len(HONEST))](rng, count) for _ in range(width)]
    columns.append(columns[0] * 1237 + columns[-1])  # it adds up wherever those two do
    rows = texts(zip(*columns, strict=True))
    assert kept(rows, header=True) == rows
