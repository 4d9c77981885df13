"""The cycles of a curve, churn, and the paper's measures."""

from collections import Counter

import numpy as np
import pytest

from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.testbed.experiment import evaluation
from gossip_learning.testbed.experiment.churn import Churn, Presence
from gossip_learning.testbed.experiment.evaluation import similarity
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.settings import checkpoints
from support.tasks import make_node, make_task


def test_the_curve_has_the_documented_cycles():
    assert checkpoints(1200) == [
        1,
        2,
        3,
        5,
        10,
        15,
        20,
        30,
        50,
        100,
        150,
        200,
        300,
        500,
        1000,
        1200,
    ]


def test_churn_keeps_nine_tenths_online_from_the_start():
    presence = Presence(Churn(), 5000, np.random.default_rng(0))
    online = [presence.online(time).copy() for time in (0, 10, 50, 400)]
    assert np.mean(online, axis=1) == pytest.approx([0.9] * 4, abs=0.015)
    assert np.mean(online[0] != online[-1]) == pytest.approx(2 * 0.9 * 0.1, abs=0.03)


def test_similarity_is_the_mean_cosine_of_all_pairs():
    models = [
        Formula(np.array([w]), np.zeros(1), NO_COLUMNS, NO_COLUMNS)
        for w in ([1, 0], [5, 0], [0, 2])
    ]
    assert similarity(models) == pytest.approx(1 / 3)


@pytest.mark.parametrize("label", [{"classes": [0, 1]}, {"kind": "number"}])
def test_peers_that_share_out_a_large_test_set_measure_what_each_would_alone(label, monkeypatch):
    rng = np.random.default_rng(0)
    features = [{"name": "x"}, {"name": "note", "kind": "text", "buckets": 8}]
    records = [
        {"features": [rng.normal(), f"w{rng.integers(20)}"], "label": int(rng.integers(2))}
        for _ in range(103)
    ]
    task = make_task(features=features, label=label)
    node = make_node(task=task, records=records[:9])
    for _ in range(20):
        node.trainer.train_alone()
    sample = Sample(1, [node.trainer.cache.snapshots()] * 7, [[7, 9]] * 7, Counter(peers=7))
    evaluator, predictor = evaluation.Evaluator(node.compiled, records), node.predictor()
    alone = evaluator.judge([predictor.voters])
    monkeypatch.setattr(evaluation, "MAX_ROWS_EACH", 40)
    point = evaluator.point(sample, flip=False)
    assert point["error"] == pytest.approx(evaluator.error(predictor.freshest))
    assert {name: point[name] for name in alone} == pytest.approx(alone)
