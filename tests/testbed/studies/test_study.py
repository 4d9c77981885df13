"""A study, from its options to its files, with real worker processes."""

import csv
import json
import os
import signal
import sys

import psutil
import pytest

from gossip_learning import testbed
from gossip_learning.testbed.swarm import imports
from support.processes import command, is_gone, refusal, wait_for
from support.tasks import sites_csv

MOODY = """
import os
from gossip_learning.peer import Learner

class Moody(Learner):
    defaults = {"mood": 0}

    def update(self, w, x, y, t):
        if self.settings["mood"] == 2:
            os._exit(1)
        return w + y * x * (1 / (1 - self.settings["mood"]))
"""
OPENED = []
sys.addaudithook(lambda event, given: event == "open" and OPENED and OPENED.append(str(given[0])))


def rows_of(out):
    with (out / "results.csv").open() as file:
        return list(csv.DictReader(file))


async def test_a_study_gives_what_its_runs_would_and_repeats_only_what_changed(
    tmp_path, monkeypatch
):
    data, out = sites_csv(tmp_path), tmp_path / "out"
    (trace := tmp_path / "trace.csv").write_text("".join(f"{n},0,9\n" for n in range(6)))
    common = {"peer_by": "site", "cycles": 3, "churn_trace": trace}

    def study(**changes):
        options = {"vary": {"drop": [0, 0.5]}, "seeds": 2, "out": out, "jobs": 1} | common
        return testbed.study(data, **options | changes)

    OPENED.append("on")
    first = study()
    assert (OPENED.count(str(data)), OPENED.count(str(trace))) == (1, 1)
    OPENED.clear()
    assert (first["runs"], first["reused"], first["failed"]) == (4, 0, [])
    alone = [testbed.simulate(data, drop=0.5, seed=seed, **common) for seed in (0, 1)]
    rows = rows_of(out)
    assert [(row["drop"], row["seed"]) for row in rows[::3]] == [
        (drop, seed) for drop in ("0", "0.5") for seed in "01"
    ]
    assert rows[-1].keys() >= alone[1]["curve"][-1].keys()
    saved = json.loads((out / rows[-1]["file"]).read_text())
    assert saved | {"cpu_seconds": 0} == alone[1] | {"cpu_seconds": 0}
    errors = [result["curve"][-1]["error"] for result in alone]
    assert float(rows[-1]["error"]) == errors[1]
    assert first["table"][1]["error"] == pytest.approx(sum(errors) / 2)
    assert first["table"][1]["error_sd"] == pytest.approx(abs(errors[0] - errors[1]) / 2**0.5)

    monkeypatch.setattr("gossip_learning.testbed.studies.page.groups_of", lambda _: {})
    (out / rows[0]["file"]).write_text('{"curve": [')
    assert study(vary={"drop": [0.5, 0], "seed": [1, 0, 2]}, seeds=None)["reused"] == 3

    # From here on only the decision matters, so nothing is run.
    async def skip(*_):
        pass

    monkeypatch.setattr("gossip_learning.testbed.studies.conduct.perform_all", skip)
    assert study()["reused"] == 4
    assert study(delay=1)["reused"] == study(real=True)["reused"] == 0
    for path, old, new in ((data, ",a,", ",b,"), (trace, "9", "8")):
        path.write_text((text := path.read_text()).replace(old, new, 1))
        assert study()["reused"] == 0
        path.write_text(text)
    assert study()["reused"] == 4
    monkeypatch.setattr(imports, "version", lambda _: "9.9")
    monkeypatch.setattr(imports, "source_digest", imports.source_digest.__wrapped__)
    assert study()["reused"] == 0


def test_a_bad_combination_is_refused_before_anything_runs_or_is_overwritten(tmp_path):
    with pytest.raises(
        testbed.InputError, match="with learner=auto: --baseline wb1 is the paper's"
    ):
        testbed.study("iris", baseline="wb1", vary=["learner=pegasos,auto"], out=tmp_path / "out")
    assert not any(tmp_path.iterdir())
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(testbed.InputError, match="would be overwritten"):
        testbed.study("iris", out=tmp_path)


@pytest.mark.system
@pytest.mark.slow
def test_a_run_that_fails_or_kills_its_process_stops_no_other(tmp_path):
    (plugin := tmp_path / "moody.py").write_text(MOODY)
    words = ["study", "iris", "--plugin", plugin, "--learner=moody", "--cycles=2", "--jobs=1"]
    words += ["--vary=setting=mood=2,mood=1,mood=0", "--out", tmp_path / "out", "--json"]
    done = command("gossip-testbed", *words)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "error: 2 of 3 runs failed")
    killed, raised = json.loads(done.stdout)["failed"]
    assert "ended early" in killed["problem"]
    assert "ZeroDivisionError" in raised["problem"]
    assert {row["setting"] for row in rows_of(tmp_path / "out")} == {"mood=0"}
    assert "ZeroDivisionError" in (tmp_path / "out/index.html").read_text()
    plugin.write_text(MOODY.replace('self.settings["mood"]', "0"))
    again = json.loads(command("gossip-testbed", *words).stdout)
    assert (again["reused"], again["failed"]) == (0, [])


@pytest.mark.system
@pytest.mark.slow
def test_a_stopped_study_leaves_no_process_and_goes_on_where_it_was(processes, tmp_path):
    words = ["study", "iris", "--peers=9", "--real", "--period=0.05", "--out", tmp_path]
    stops = [
        (signal.SIGINT, "2,3", r"\[2/3\]", 130),
        (signal.SIGKILL, "2,5", r"\[1/2\]", -signal.SIGKILL),
    ]
    for number, short_runs, progress, status in stops:
        vary = f"--vary=cycles={short_runs},99999"
        study = processes.start("gossip-testbed", *words, vary, start_new_session=True)
        study.expect(progress)
        family = psutil.Process(study.pid).children
        wait_for(lambda family=family: len(family(recursive=True)) == 2)
        children = family(recursive=True)
        # A terminal's Ctrl-C reaches the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(study.pid, number)
        assert study.wait(20) == status
        wait_for(lambda children=children: all(map(is_gone, children)))
        assert "Traceback" not in study.log
    done = command("gossip-testbed", *words, "--vary=cycles=2,3,5")
    assert "0 of 3 runs to do" in done.stderr
    assert json.loads((tmp_path / rows_of(tmp_path)[0]["file"]).read_text())["workers"] == 1


@pytest.mark.parametrize("name", ["simulate", "run", "study"])
def test_a_repeated_option_is_refused_and_points_to_vary(name):
    words = ["iris", "--ignore=1", "--ignore=2", "--json", "--json", "--drop", 0.1, "--drop=0.5"]
    assert "study DATA --vary drop=A,B" in refusal(command("gossip-testbed", name, *words))
