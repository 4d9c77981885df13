"""`simulate`, `run` and `study` from Python."""

import json
import logging
import sys

import numpy as np
import pytest

from gossip_learning import testbed
from support.processes import ROOT, run, testbed_json
from support.tasks import sites_csv


def test_the_command_prints_what_the_function_returns_and_the_settings_repeat_it():
    printed = testbed_json(
        "simulate", "wine", "--cycles=5", "--delay=1:2", "--peers=30", "--seed=3"
    )
    for result in (
        testbed.simulate("wine", cycles=5, delay=(1, 2), peers=30, seed=3),
        testbed.simulate(**printed["settings"]),
    ):
        assert json.loads(json.dumps(result)) == result
        assert result | {"cpu_seconds": 0} == printed | {"cpu_seconds": 0}
    assert printed["version"]
    assert printed["settings"]["learner"] == "auto"


async def test_real_peers_run_inside_a_running_loop_and_answer_their_own_rows(tmp_path, capsys):
    # With fewer cycles or test rows, a few rows near the boundary can tip the errors by chance.
    options = {"peer_by": "site", "cycles": 100, "test_rows": 60, "period": 0.03, "workers": 2}
    result = testbed.run(sites_csv(tmp_path), **options, report=tmp_path / "r.html")
    assert result["received"] > 0
    # Two of the six sites follow the opposite rule.
    assert result["curve"][-1]["own_error"] < 0.5 < result["curve"][-1]["worst_tenth_error"]
    assert "--peer-by=site --cycles=100" in (tmp_path / "r.html").read_text()
    assert capsys.readouterr().out == ""


def test_notes_and_warnings_are_logged(caplog):
    with caplog.at_level(logging.INFO, "gossip_learning.testbed"):
        testbed.simulate("breast-cancer", learner="pegasos", peers=20, cycles=1, seed=1)
    assert "20 peers; 57 test rows" in caplog.text
    assert caplog.records[-1].levelname == "WARNING"
    assert "pegasos takes features as they are" in caplog.records[-1].message


@pytest.mark.parametrize(
    ("call", "data", "options", "message"),
    [
        ("simulate", "nowhere.csv", {}, "No such file"),
        ("simulate", "iris", {"cycels": 3}, "did you mean 'cycles'"),
        ("simulate", "iris", {"cycles": 0}, "greater than or equal to 1"),
        ("simulate", "iris", {"drop": True}, "takes a value"),
        ("simulate", "iris", {"workers": 2}, "simulate takes no --workers"),
        ("simulate", "iris", {"deal": "dirichlet:0", "peers": 2}, "such as dirichlet:0.5"),
        ("simulate", "iris", {"deal": "evenly", "peers": 2}, "is even, by-label"),
        ("simulate", "iris", {"baseline": "fedavg", "topology": "ring"}, "takes no --topology"),
        ("simulate", "iris", {"churn": True, "churn_trace": "t.csv"}, "no other --churn"),
        ("simulate", "iris", {"report": 7}, "--report"),
        ("simulate", np.zeros((9, 2)), {}, "a pair"),
        ("run", "iris", {"baseline": "wb1"}, "run takes no --baseline"),
        ("run", (np.zeros((9, 2)), [0, 1]), {}, "9 rows of features, but 2 labels"),
        ("study", "iris", {"seeds": 0}, "greater than or equal to 1"),
        ("study", "iris", {"out": 7}, "--out takes a path"),
        ("study", "iris", {"vary": 3}, "OPTION=A,B"),
        ("study", "iris", {"out": "/dev/null/x"}, "cannot write"),
    ],
)
def test_a_mistake_raises_and_does_not_exit(call, data, options, message):
    with pytest.raises(testbed.InputError, match=message):
        getattr(testbed, call)(data, **options)


@pytest.mark.system
def test_the_example_runs_as_a_script_without_a_main_guard(tmp_path):
    lines = run(sys.executable, ROOT / "examples/study.py", cwd=tmp_path).splitlines()
    assert len(lines) == 5
    assert all(float(line.split()[-1]) < 0.15 for line in lines)
    assert (tmp_path / "loss/index.html").is_file()
