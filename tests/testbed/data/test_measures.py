"""The measures against scikit-learn's, and the answers that need no learning."""

import numpy as np
import pytest
from sklearn import metrics

from gossip_learning.testbed.data.central_model import auc, fit_baseline, log_loss
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import TALL, crowd, make_task


def test_auc_counts_a_tie_as_half_and_needs_both_classes():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=200).astype(float)
    scores = labels + rng.integers(4, size=200)
    assert auc(scores, labels) == pytest.approx(metrics.roc_auc_score(labels, scores))
    assert auc(scores, labels * 0) is None


def test_log_loss_is_in_nats_and_finite():
    rng = np.random.default_rng(0)
    chances, labels = rng.dirichlet([1, 1, 1], 50), rng.integers(3, size=50).astype(float)
    assert log_loss(chances, labels) == pytest.approx(metrics.log_loss(labels, chances))
    assert 30 < log_loss(np.array([[1.0, 0.0]]), np.array([1.0])) < 40


def labelled(*labels):
    return [{"features": TALL, "label": label} for label in labels]


def test_the_trivial_answer_comes_from_the_training_rows():
    task = make_task(label={"classes": ["a", "b", "c"]})
    baseline = fit_baseline(task, labelled(*"accc"), labelled(*"aaac"))
    log_loss = -np.log([0.25, 0.25, 0.25, 0.75]).mean()
    assert baseline[:3] == pytest.approx((0.75, log_loss, 0.75), 1e-2)
    assert baseline.trivial_log_loss == pytest.approx(log_loss)
    task = make_task(label={"kind": "number"})
    baseline = fit_baseline(task, labelled(0, 2), labelled(4, -2))
    assert baseline[1:10] == (None, 3, *[None] * 6, 1)


def test_a_swarm_that_ends_no_better_than_the_trivial_answer_is_warned_of():
    assert simulate(crowd(40), Experiment(15))["warnings"] == []
    [warning] = simulate(crowd(40), Experiment(3, drop=1))["warnings"]
    assert "no better than the trivial 0.5 of always answering the commonest class" in warning


def test_only_a_learner_with_probabilities_has_a_log_loss():
    for name, has in (("auto", True), ("pegasos", False)):
        point = simulate(crowd(20, learner={"name": name}), Experiment(2))["curve"][-1]
        assert (point["log_loss"] is not None, point["auc"] is not None) == (has, has)


def test_boosting_reads_dense_and_sparse_columns_and_takes_a_class_of_one_row():
    features = [{"name": "x"}, {"name": "note", "kind": "text"}]
    task = make_task(features=features, label={"classes": [0, 1, 2]}, learner={"name": "mlp"})
    cases = [(x, word) for x in (0, 1) for word in (0, 1)] * 40 + [(0, 0)] * 9
    rows = [{"features": [x, ("no", "yes")[word]], "label": x ^ word} for x, word in cases]
    baseline = fit_baseline(task, [*rows, {"features": [5, ""], "label": 2}], rows[:4])
    assert baseline.boosting_error == 0 < baseline.baseline_error
