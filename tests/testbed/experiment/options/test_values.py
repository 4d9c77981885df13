"""Options from Python and from --vary."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.testbed import InputError
from gossip_learning.testbed.cli.app import app
from gossip_learning.testbed.experiment.options.commands import SIMULATE, STUDY
from gossip_learning.testbed.experiment.options.variation import design


def designed(vary, common=None, warn=None, **own):
    return design(STUDY.changed({"data": "iris"} | (common or {}) | own), vary, warn)


def test_python_values_mean_what_their_flags_do():
    given = {
        "data": Path("a.csv"),
        "delay": (1, 10),
        "label": 3,
        "ignore": "id",
        "kind": {"zip": "category"},
        "lambda_": np.float64(0.5),
        "header": False,
        "cycles": np.int64(200),
        "peers": None,
    }
    assert SIMULATE.changed(given) == {
        "data": "a.csv",
        "delay": "1:10",
        "label": "3",
        "ignore": ["id"],
        "kind": ["zip=category"],
        "lambda": 0.5,
        "header": False,
    }


@given(
    st.fixed_dictionaries(
        {"data": st.just("my file.csv")},
        optional={
            "drop": st.floats(0, 1),
            "seed": st.integers(-9, 9),
            "label": st.text("-=' a$"),
            "ignore": st.lists(st.text("-, a[]{}1", min_size=1), max_size=2),
            "header": st.booleans(),
            "churn": st.booleans(),
            "delay": st.sampled_from([2, "1:10", (0.5, 1)]),
            "grow": st.just((5, 2)),
            "faulty": st.just("0.2:noise"),
            "lambda": st.floats(1e-9, 1),
        },
    )
)
def test_the_command_that_a_report_shows_gives_the_same_options(options):
    values = SIMULATE.changed(options)
    given = app.parse_args(shlex.split(SIMULATE.command_line(values))[1:])[1].arguments
    parsed = SIMULATE.values_of(given.get("options", SIMULATE.blank), given["data"])
    assert SIMULATE.changed(parsed) == values


@given(
    st.sampled_from(sorted(STUDY.parameters)),
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
        max_leaves=3,
    ),
)
def test_a_fuzzed_option_is_taken_or_refused_with_a_reason(name, value):
    try:
        outcome = STUDY.build(STUDY.changed({"data": "iris", name: value})).settled()
    except InputError as error:
        outcome = str(error)
    assert outcome


def test_every_combination_is_a_case_and_none_leaves_an_option_out():
    found = designed(
        ["churn-online=none, 0.25", "ignore=a,b"], {"ignore": "id", "seed": 4}, seeds=2
    )
    assert list(found.seeds) == [4, 5]
    assert [(c.values.get("churn_online"), c.values["ignore"]) for c in found.cases] == [
        (share, ["id", column]) for share in (None, 0.25) for column in "ab"
    ]
    assert found.cases[3].labels == {"churn_online": "0.25", "ignore": "b"}
    same = designed({"churn_online": [None, 0.25], "ignore": "a,b"}, {"ignore": "id", "seed": 4})
    assert same.cases == found.cases


def test_seeds_and_data_can_be_listed():
    warnings = []
    found = designed(["seed=7,0", "data=wine,digits"], warn=warnings.append)
    assert (found.seeds, [case.values["data"] for case in found.cases]) == (
        [7, 0],
        ["wine", "digits"],
    )
    assert warnings == ["--vary data takes the place of iris, which is not run"]


@pytest.mark.parametrize(
    ("vary", "common", "own", "message"),
    [
        (["drop"], {}, {}, "OPTION=A,B"),
        (["dorp=0,1"], {}, {}, "did you mean 'drop'"),
        (["drop=0,2"], {}, {}, "--drop: '2' should be less than or equal to 1"),
        (["drop=0,nan"], {}, {}, "finite"),
        (["cycles=1,x"], {}, {}, "--cycles: 'x' should be a valid integer"),
        (["drop=0.5,0.50"], {}, {}, "same value twice"),
        (["churn=false,true"], {"churn_online": 0.25}, {}, "are the same run"),
        (["drop=0", "drop=1"], {}, {}, "names drop twice"),
        (["drop=0,0.5"], {"drop": 0.1}, {}, "both given and varied"),
        (["delay=0,5:1"], {}, {}, "--delay: '5:1' is not LOW:HIGH"),
        (["grow=2:9,2:300"], {}, {}, "with grow=2:300: --grow waits for cycle 300"),
        (["baseline=none,fedavg"], {}, {"real": True}, "--baseline cannot go with --real"),
        ([], {"workers": 2}, {}, "--workers needs --real"),
        ([], {}, {"real": True, "jobs": 2}, "one swarm at a time"),
        (["seed=1,2"], {}, {"seeds": 2}, "either --seeds or"),
        ({"peers": range(1, 12)}, {}, {"seeds": 10_000}, "at most 100,000"),
        ({"drop": []}, {}, {}, "no values"),
        ([], {"data": None}, {}, "name the data"),
    ],
)
def test_a_bad_design_is_refused(vary, common, own, message):
    with pytest.raises(InputError, match=message):
        designed(vary, common, **own)
