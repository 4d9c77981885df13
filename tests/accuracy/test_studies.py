"""The targets for a server as the rival, for peers that differ, and for phones."""

from statistics import fmean

import pytest

from support.public_data import SEEDS, SETS, data, means, result_of

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

SPLIT = ("spambase/spambase_train.dat", "spambase/spambase_test.dat")


@pytest.mark.parametrize(
    ("files", "errors"),
    [(SETS["pendigits"], (0.178, 0.140, 0.126, 0.082)), (SPLIT, (0.067,) * 4)],
    ids=["pendigits", "spambase"],
)
def test_federated_averaging_is_a_strong_rival(files, errors):
    """By messages for each peer, of which a round has two."""
    curve, _ = means("simulate", *data(*files), "--baseline", "fedavg", seeds=[0])
    for messages, error in zip((10, 20, 30, 100), errors, strict=True):
        assert max(curve["error"][messages // 2], curve["error"][messages]) <= error + 0.02


def test_peers_that_are_online_a_quarter_of_the_time():
    options = ["--churn-online", 0.25, "--cycles", 300]
    curve, baseline = means("simulate", *data(*SETS["spambase"]), *options)
    assert curve["error"][300] <= baseline["baseline_error"] + 0.02


@pytest.mark.parametrize(
    ("file", "options", "is_worse"),
    [
        (
            "sites/parkinsons.tsv.gz",
            "--peer-by subject# --label total_UPDRS --ignore motor_UPDRS",
            True,
        ),
        ("spambase/spambase.data", "--peers 50 --deal dirichlet:100", False),
    ],
)
def test_what_joining_is_worth(file, options, is_worse):
    result = result_of("simulate", *data(file), *options.split())
    print(result["curve"][-1]["own_error"], "against", result["alone_error"])
    assert any("worse than learning alone" in line for line in result["warnings"]) == is_worse


SITES = {
    "parkinsons": (
        "sites/parkinsons.tsv.gz",
        "--peer-by subject# --label total_UPDRS --ignore motor_UPDRS --test-rows 1500",
        lambda best: 1.15 * best,
    ),
    "exam": (
        "sites/Exam.csv.gz",
        "--peer-by school --label normexam --ignore student --test-rows 1000",
        lambda best: best,
    ),
    "contraception": (
        "sites/Contraception.csv.gz",
        "--peer-by district --label use --ignore woman --test-rows 500",
        lambda best: best + 0.01,
    ),
    "spambase": (
        "spambase/spambase.data",
        "--peers 50 --deal dirichlet:100 --test-rows 1000",
        lambda best: best + 0.01,
    ),
}


@pytest.mark.parametrize(("file", "options", "limit"), SITES.values(), ids=SITES)
def test_personal_predictions_match_the_better_of_the_swarm_and_learning_alone(
    file, options, limit
):
    results = [result_of("simulate", *data(file), *options.split(), "--seed", n) for n in SEEDS]
    figures = [result | result["curve"][-1] for result in results]
    keys = ("personal_error", "own_error", "alone_error")
    personal, own, alone = (fmean(each[key] for each in figures) for key in keys)
    print(personal, "against", own, "and", alone)
    assert personal < limit(min(own, alone))
