"""The targets for swarms that are small, uneven or growing. Each test prints its figures."""

import json

import numpy as np
import pytest

from support.processes import http, testbed_json, wait_for
from support.public_data import FEW_SEEDS, SETS, data, means

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

DEALS = ["even", "by-label", "zipf", "one-rich"]
# What the manual tells users to allow.
CYCLES = 300
# On sixteen peers, all others are there by cycle 100.
SLOWER = {("phishing", "by-label"), ("pendigits", "by-label"), ("pendigits", "one-rich")}
NOT_YET = pytest.mark.xfail(reason="ten classes take longer", strict=True)
TOO_SURE = pytest.mark.xfail(reason="the log loss is 16 to 22% above the baseline's", strict=True)
MISSED = {("pendigits", "zipf"): NOT_YET, ("pendigits", "by-label"): TOO_SURE}


def assert_believable(curve, baseline, cycle=CYCLES):
    assert curve["log_loss"][cycle] <= 1.15 * baseline["baseline_log_loss"]


@pytest.mark.parametrize(
    ("name", "deal"),
    [
        pytest.param(name, deal, marks=MISSED.get((name, deal), ()))
        for name in ("spambase", "phishing", "pendigits", "diabetes")
        for deal in DEALS
    ],
)
def test_sixteen_peers(name, deal, swarms_penalty):
    cycles = CYCLES if (name, deal) in SLOWER else 100
    options = ["--peers", 16, "--deal", deal, "--cycles", cycles]
    curve, baseline = means("simulate", *data(*SETS[name]), *options)
    if name == "diabetes":
        assert curve["error"][cycles] <= 1.03 * baseline["baseline_error"]
    else:
        assert curve["error"][cycles] <= baseline["baseline_error"] + 0.01
        assert_believable(curve, baseline, cycles)


@pytest.mark.parametrize(("name", "believable"), [("spambase", 100), ("pendigits", CYCLES)])
def test_growing(name, believable):
    options = ["simulate", *data(*SETS[name]), "--peers", 600]
    together, _ = means(*options, "--cycles", CYCLES, seeds=FEW_SEEDS)
    grown, baseline = means(*options, "--grow", "16:500", "--cycles", 500 + CYCLES, seeds=FEW_SEEDS)
    for after in (100, CYCLES):
        assert grown["error"][500 + after] <= together["error"][after] + 0.02
    assert_believable(grown, baseline, 500 + believable)


@pytest.mark.parametrize(
    ("name", "margin"),
    [
        ("spambase", 0.01),
        pytest.param("phishing", 0.01, marks=TOO_SURE),
        pytest.param("pendigits", 0.02, marks=NOT_YET),
        pytest.param("digits", 0.02, marks=NOT_YET),
    ],
)
def test_one_record_a_peer(name, margin):
    held_out = ["--test-rows", 4000] * (name == "phishing")
    curve, baseline = means("simulate", *data(*SETS[name]), *held_out, "--cycles", CYCLES)
    assert_believable(curve, baseline)
    assert curve["error"][CYCLES] <= baseline["baseline_error"] + margin


def test_a_rich_daemon_loses_nothing_by_company(processes, tmp_path):
    def measured(seed):
        folder = tmp_path / str(seed)
        options = ["--peers", 1004, "--period", 0.05, "--seed", seed, "--out", folder]
        testbed_json("prepare", *data(*SETS["spambase"]), *options)
        files = [folder / "records" / f"{n}.jsonl" for n in range(1004)]
        files[4].write_text("".join(file.read_text() for file in files[4:]))
        test = [json.loads(line) for line in (folder / "test.jsonl").read_text().splitlines()]

        def start(n, *options):
            options = ["--records", files[n], "--capacity", 1000, *options]
            return processes.daemon(folder / "task.toml", f"{seed}-{n}", *options).ready()

        def error(daemon, cycle):
            wait_for(lambda: daemon.status()["cycle"] >= cycle)
            question = {"instances": [record["features"] for record in test]}
            answers = http(f"{daemon.url}/v1/predict", question)[1]["predictions"]
            return np.mean([a["label"] != r["label"] for a, r in zip(answers, test, strict=True)])

        rich = start(4)
        alone = error(rich, 100)
        poor = [start(n, "--join", rich.address) for n in range(4)]
        joined = rich.status()["cycle"]
        errors = [alone, error(rich, joined + 10), error(rich, joined + 100), error(poor[0], 100)]
        assert rich.status()["estimated_records"] == pytest.approx(1004, rel=0.03)
        for daemon in (rich, *poor):
            daemon.terminate()
        return errors

    alone, *together = np.mean([measured(seed) for seed in range(3)], axis=0)
    print(f"alone {alone:.4f}; after 10 and 100 cycles, and a poor peer: {np.round(together, 4)}")
    assert max(together) <= alone + 0.01
