"""The error targets on public data. `-k` picks some. Each test prints its figures."""

import random

import numpy as np
import pytest

from support.public_data import FEW_SEEDS, SEEDS, SETS, data, means

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

FAULTS = ("--drop", 0.5, "--delay", "1:10")
SPAMBASE = ("spambase/spambase_train.dat", "spambase/spambase_test.dat")
REUTERS = ("reuters/train.dat", "reuters/test.dat")
# A throwaway simulator's errors at cycles 30, 100, 300 and 1000, with uniform sampling.
REFERENCE = {
    ("rw", ()): (0.312, 0.252, 0.203, 0.156),
    ("mu", ()): (0.162, 0.129, 0.118, 0.114),
    ("um", ()): (0.156, 0.130, 0.120, 0.114),
    ("rw", FAULTS): (0.420, 0.350, 0.300, 0.233),
    ("mu", FAULTS): (0.379, 0.229, 0.176, 0.149),
}


def mean(*arguments, seeds=FEW_SEEDS):
    """The mean error at each cycle, and the mean baseline."""
    curve, baseline = means(*arguments, seeds=seeds)
    return curve["error"], baseline["baseline_error"]


def altered_spambase(folder, alter):
    table = np.loadtxt(*data("spambase/spambase.data"), delimiter=",")
    alter(table[:, :-1])
    np.savetxt(folder / "altered.csv", table, "%.17g", ",")
    return mean("simulate", folder / "altered.csv")[0][100]


def raw_spambase():
    return mean("simulate", *data("spambase/spambase.data"), "--cycles", 300)


def test_spambase_authors_split():
    curve, _ = mean("simulate", *data(*SPAMBASE), "--cycles", 300)
    assert curve[100] <= 0.085
    assert curve[300] <= 0.070


@pytest.mark.xfail(reason="it ends 0.011 above the baseline", strict=True)
def test_spambase_raw():
    curve, baseline = raw_spambase()
    assert curve[300] <= baseline + 0.01


def test_spambase_raw_in_other_units(tmp_path):
    def rescale(x):
        x *= 10.0 ** (np.arange(57) % 13 - 6)
        x[:, 6] += 1.7e9

    assert altered_spambase(tmp_path, rescale) == pytest.approx(raw_spambase()[0][100], abs=0.01)


def test_spambase_raw_with_broken_sensors(tmp_path):
    def damage(x):
        x[random.Random(0).sample(range(len(x)), 5), 51] = 1e12

    assert altered_spambase(tmp_path, damage) <= raw_spambase()[0][100] + 0.01


@pytest.mark.parametrize(
    ("files", "faults"),
    [(SETS["pendigits"], ()), (SPAMBASE, (*FAULTS, "--churn"))],
    ids=["ten classes", "all failures"],
)
def test_hard_cases_are_near_the_central_model_by_cycle_200(files, faults):
    curve, baseline = mean("simulate", *data(*files), *faults, "--cycles", 200)
    assert curve[200] <= baseline + 0.02


def test_breast_cancer():
    curve, baseline = mean("simulate", "breast-cancer", "--cycles", 200, seeds=SEEDS)
    assert curve[200] <= baseline + 0.02


def test_probabilities_recover_as_fast_as_the_error_after_the_labels_flip():
    options = ["--peers", 1000, "--cycles", 500, "--flip-labels-at", 300]
    curve, _ = means("simulate", *data(*SPAMBASE), *options, seeds=FEW_SEEDS)
    assert curve["error"][500] <= curve["error"][300] + 0.02
    assert curve["log_loss"][500] <= curve["log_loss"][300] + 0.05


def test_privacy():
    curve, _ = mean("simulate", *data("phishing/phishing.arff"), "--epsilon", 8)
    assert curve[100] <= 0.13


def test_privacy_of_long_tailed_numbers():
    curve, _ = mean("simulate", *data("spambase/spambase.data"), "--epsilon", 8)
    assert curve[100] <= 0.20


@pytest.mark.parametrize(
    ("variant", "faults"), REFERENCE, ids=["rw", "mu", "um", "rw-faults", "mu-faults"]
)
def test_pegasos_matches_the_reference(variant, faults):
    cycles = (30, 100, 300, 1000) if (variant, faults) == ("mu", ()) else (30, 100, 300)
    options = ["--learner", "pegasos", "--variant", variant, "--cycles", cycles[-1], *faults]
    curve, _ = mean("simulate", *data(*SPAMBASE), *options)
    measured = [curve[cycle] for cycle in cycles]
    expected = REFERENCE[variant, faults][: len(cycles)]
    assert measured == pytest.approx(expected, abs=0.035 if faults else 0.025)


@pytest.mark.parametrize(
    ("files", "published"), [(SPAMBASE, 0.111), (REUTERS, 0.025)], ids=["spambase", "reuters"]
)
def test_sequential_pegasos_matches_table_one(files, published):
    options = ["--learner", "pegasos", "--baseline", "sequential", "--cycles", 20_000]
    assert mean("simulate", *data(*files), *options)[0][20_000] == pytest.approx(
        published, abs=0.01
    )


@pytest.mark.parametrize("faults", [(), FAULTS], ids=["clean", "faults"])
def test_udp_agrees_with_the_simulator(faults):
    options = [*data(*SPAMBASE), "--learner", "pegasos", "--peers", 1000, *faults]
    real, simulated = (mean(command, *options)[0][100] for command in ("run", "simulate"))
    assert real == pytest.approx(simulated, abs=0.02)


def test_udp_spambase_under_all_failures():
    options = [*FAULTS, "--churn", "--peers", 1000, "--cycles", 400]
    curve, baseline = mean("run", *data(*SPAMBASE), *options)
    assert curve[400] <= baseline + 0.02
