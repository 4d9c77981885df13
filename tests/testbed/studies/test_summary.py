"""From runs to a study's table and plots."""

import itertools

import pytest

from gossip_learning.testbed.experiment.options.variation import Case
from gossip_learning.testbed.studies.page import groups_of
from gossip_learning.testbed.studies.summary import near_from, summarise, table_of


def result(*errors, metric="0-1 error", central=0.1):
    curve = [{"cycle": n, "error": e, "bytes_per_peer": 100 * n} for n, e in enumerate(errors, 1)]
    levels = {"baseline_error": central, "trivial_error": 2.0}
    return levels | {"metric": metric, "curve": curve, "warnings": []}


@pytest.mark.parametrize(
    ("run", "cycle"),
    [
        (result(0.5, 0.11, 0.13, 0.115, 0.05), 4),
        (result(0.1, 0.13), None),
        (result(0.11, 0.102) | {"trivial_error": 0.105}, 2),
        (result(1.9, metric="rmse", central=1.9) | {"test_rows": 30}, None),
        (result(1.9, metric="rmse", central=1.9) | {"test_rows": 3000}, 1),
        (result(0.1, 0.1) | {"trivial_error": 0.1}, None),
        (result(2.1, 1.999, metric="rmse", central=2.3), None),
        (result(0.17, 0.15, metric="rmse"), 2),
    ],
)
def test_a_run_is_near_from_where_it_stays_near(run, cycle):
    assert near_from(run).get("cycle") == cycle


def test_seeds_give_a_mean_a_band_and_the_median_runs_cycles():
    runs = [result(0.1, 0.1), result(0.5, 0.1), result(0.6, 0.4)]
    summary = summarise(Case({"drop": "0"}, {}), runs)
    assert [summary.curve[0][f"error{end}"] for end in ("_low", "", "_high")] == pytest.approx(
        [0.1, 0.4, 0.6]
    )
    assert table_of([summary])[1] == ["0", "0.200 ± 0.173", "0.100", "2.000", "2 of 3", "2", "200"]
    assert summarise(summary.case, runs[1:]).figures["cycles_to_near"] is None


def test_every_case_is_one_line_that_looks_like_no_other_in_its_plot():
    varied = {"data": "ab", "learner": "cd", "peers": "efghijkl", "drop": "mnopq"}
    summaries = [
        summarise(
            Case(dict(zip(varied, labels, strict=True)), {}), [result(0.5, central=ord(labels[2]))]
        )
        for labels in itertools.product(*varied.values())
    ]
    groups = groups_of(summaries)
    assert [*groups][:2] == ["data=a, drop=m", "data=a, drop=n"]
    panels = [group["error"] for group in groups.values()]
    assert [len({(line.color, line.style) for line in panel.runs}) for panel in panels] == [16] * 10
    central = {color: y for label, y, _, color in panels[0].levels() if label == "central"}
    assert [central[line.color] for line in panels[0].runs[:8]] == [*map(ord, "efghijkl")]


def test_the_option_that_moves_the_central_line_gets_the_colours():
    summaries = [
        summarise(Case({"drop": drop, "peers": peers}, {}), [result(0.5, central=int(peers))])
        for drop, peers in itertools.product("abc", "12")
    ]
    panel = groups_of(summaries)["Curves"]["error"]
    central = {color: y for label, y, _, color in panel.levels() if label == "central"}
    assert [central[line.color] for line in panel.runs] == [1, 2] * 3
