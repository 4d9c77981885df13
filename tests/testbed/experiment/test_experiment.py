"""The cycles of a curve, and the paper's measures."""

from collections import Counter

import numpy as np
import pytest

from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.experiment import evaluation
from gossip_learning.testbed.experiment.evaluation import similarity
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.experiment.settings import Experiment
from support.tasks import make_node, make_task


def test_the_curve_has_the_documented_cycles():
    assert [*filter(Experiment(1200).is_checkpoint, range(1, 1201))] == [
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
    compiled = CompiledTask(task)
    weights = rng.normal(size=(3, len(compiled.layout.first))).astype(np.float32)
    cache = [Slice(np.arange(1, 4), weights)]
    sample = Sample(1, [cache] * 7, [[7, 9]] * 7, Counter(peers=7))
    evaluator, predictor = (
        evaluation.Evaluator(compiled, records),
        Predictor(compiled.layout, cache),
    )
    alone = evaluator.judge([predictor.voters])
    monkeypatch.setattr(evaluation, "MAX_ROWS_EACH", 40)
    point = evaluator.point(sample, flip=False)
    answers = [answer["label"] for answer in predictor.predict(evaluator.rows)]
    gaps = np.subtract(answers, [record["label"] for record in records])
    assert point["error"] == pytest.approx(np.mean(gaps**2) ** (1 if "classes" in label else 0.5))
    assert {name: point[name] for name in alone} == pytest.approx(alone)


@pytest.mark.parametrize("rare", ["small", "large"])
def test_precision_and_recall_are_of_the_rarer_class_over_all_the_peers_answers(rare):
    other, sign = ("large", -1) if rare == "small" else ("small", 1)
    rows = [(3, rare), (1, rare), (2, other), (-1, other), (-2, other)]
    records = [{"features": [sign * x, 1], "label": label} for x, label in rows]
    evaluator = evaluation.Evaluator(make_node().compiled, records)

    def above(threshold):
        return [Formula(np.array([[1.0, -sign * threshold]]), np.zeros(1), NO_COLUMNS, NO_COLUMNS)]

    found = evaluator.judge([above(0), above(2.5), above(9)])
    assert (found["precision"], found["recall"]) == (3 / 4, 3 / 6)
    found = evaluator.judge([above(9)])
    assert (found["precision"], found["recall"]) == (None, 0)
    assert evaluator.judge([above(9)], flip=True)["recall"] == 1


def test_own_error_pools_the_peers_rows_and_the_worst_tenth_is_rounded_up():
    records = [{"features": [1, 1], "label": label} for label in [*range(11), 10]]
    compiled = make_node(task=make_task(label={"kind": "number"})).compiled
    own_rows = {peer: [peer] for peer in range(10)} | {10: [10, 11]}
    blank = Formula(np.zeros((1, 2)), np.zeros(1), NO_COLUMNS, NO_COLUMNS)
    found = evaluation.Evaluator(compiled, records, None, own_rows).judge_own(
        dict.fromkeys(own_rows, blank), flip=False
    )
    assert found == pytest.approx(
        {"own_error": (485 / 12) ** 0.5, "worst_tenth_error": (281 / 3) ** 0.5}
    )
