"""What a run's warning says, and when there is none."""

import pytest

from gossip_learning.testbed.data.central_model import Baseline
from gossip_learning.testbed.experiment.results import judge
from gossip_learning.testbed.experiment.settings import Experiment, Faulty
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import crowd

NUMBER = Baseline(1.0, None, 6.0)
EVEN = Baseline(0.1, 0.3, 0.5, None, 0.69, 0.95)
RARE = Baseline(0.01, 0.04, 0.01, None, 0.056, 0.8)
NOISE = Baseline(0.01, 0.06, 0.01, None, 0.056, 0.5)


def curve(*errors, **last):
    points = [{"cycle": c, "error": e} for c, e in zip((5, 10, 50, 100), errors, strict=False)]
    return [*points[:-1], points[-1] | last]


@pytest.mark.parametrize(
    ("points", "baseline", "words"),
    [
        (curve(8, 19, 400, 580), NUMBER, "got worse: its error rose from 19 at cycle 10 to 580"),
        (curve(8, 5, 1.1, 3), NUMBER, "got worse: its error rose from 1.1 at cycle 50 to 3"),
        (curve(9, 8, 7, 6.5), NUMBER, "try more --cycles"),
        (curve(9), NUMBER, "try more --cycles"),
        (curve(9, 7, 7, 7.1), NUMBER, "has hardly improved since cycle 50"),
        (curve(9, 7.2, 7.11, 7.1), NUMBER, "has hardly improved since cycle 50"),
        (
            curve(0.2, 0.01, log_loss=0.06, auc=0.79),
            RARE,
            "by AUC: a central model has 0.8, and the swarm 0.79",
        ),
        (
            curve(0.2, 0.01),
            RARE._replace(baseline_auc=None),
            "judge by log loss: a central model has 0.04",
        ),
        (curve(0.2, 0.01, log_loss=0.06, auc=0.5), NOISE, "check the label and the features"),
        (curve(9, 7), Baseline(6.1, None, 6.0), "check the label and the features"),
    ],
)
def test_a_warning_says_what_happened_and_gives_one_piece_of_advice(points, baseline, words):
    warning = judge(points, baseline)
    assert words in warning
    for advice in ("--cycles", "check the label"):
        assert (advice in warning) == (advice in words)


def test_growing_overconfidence_is_a_run_that_got_worse():
    points = [{"cycle": c, "error": 0.1, "log_loss": loss} for c, loss in ((50, 0.3), (100, 0.6))]
    assert "its log loss rose from 0.3 at cycle 50 to 0.6" in judge(points, EVEN)


@pytest.mark.parametrize(
    ("points", "baseline"),
    [
        (curve(0.5, 5, 1.0, 1.1), NUMBER),
        (curve(0.5, 0.3, 0.02, 0.11), EVEN),
        (curve(0.2, 0.008, 0.012, log_loss=0.045), RARE),
    ],
    ids=["noise", "back to the baseline", "a rare class that was learned"],
)
def test_a_good_run_has_none(points, baseline):
    assert judge(points, baseline) is None


def test_a_swarm_that_is_taken_over_got_worse_and_one_whose_labels_changed_did_not():
    experiment = Experiment(60, faulty=Faulty(0.9, "labels"), faulty_from=20)
    [warning] = simulate(crowd(40), experiment)["warnings"]
    assert "got worse" in warning
    [warning] = simulate(crowd(40), Experiment(40, flip_labels_at=30))["warnings"]
    assert "try more --cycles" in warning
