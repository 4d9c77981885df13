"""The update rules against values worked out from the paper, and what its learners must do."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gossip_learning.protocol.learning.predictor import vote
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import ONE
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import make_node, make_task, people

PEGASOS = {"name": "pegasos", "lambda": 0.5}


def model(age, *weights):
    return Slice(age, np.array([weights], np.float64))


def rule_and_record(learner, x, label):
    compiled = CompiledTask(make_task(learner=learner))
    example = compiled.encoder.example({"features": list(x), "label": label})
    return compiled.layout.rules[0], compiled.layout.blocks([[example]])[0][0]


@pytest.mark.parametrize(
    ("before", "label", "after"),
    [
        # eta = 1 / (0.5 * 1) = 2, so w = 2 y x.
        (model(0, 0, 0), "large", model(1, 2, 4)),
        # eta = 0.5 and <w, x> = -1 < 1, so w = 0.75 w + 0.5 x.
        (model(3, 1, -1), "large", model(4, 1.25, 0.25)),
        # y <w, x> = 1 is not below 1, so w only shrinks.
        (model(3, 1, -1), "small", model(4, 0.75, -0.75)),
        (model(3, 1, 1), "small", model(4, 0.25, -0.25)),
    ],
)
def test_pegasos_follows_the_papers_rule(before, label, after):
    learner, block = rule_and_record(PEGASOS, [1, 2], label)
    updated = learner.update(before, block)
    assert updated.age == after.age
    np.testing.assert_allclose(updated.weights, after.weights)


def test_adaline_follows_the_papers_rule():
    learner, block = rule_and_record({"name": "adaline", "eta": 0.1}, [1, 2], "large")
    # y - <w, x> = 1 - (-1) = 2, so w gains 0.2 x.
    np.testing.assert_allclose(learner.update(model(3, 1, -1), block).weights, [[1.2, -0.6]], 1e-6)


def test_merge_averages_weights_and_keeps_the_greater_age():
    learner, _ = rule_and_record(PEGASOS, [0, 0], "large")
    merged = learner.merge(model(3, 1, -1), model(7, 2, 5))
    assert (merged.age, merged.weights.tolist()) == (7, [[1.5, 2.0]])


@pytest.mark.parametrize(
    ("variant", "weights"),
    [
        ("rw", [1.25, 0.25]),  # update(m1)
        ("mu", [1.5, 0.75]),  # the mean is (2, 1) with margin 4, so it only shrinks
        ("um", [1.375, 0.875]),  # the mean of update(m1) and update(m2) = (1.5, 1.5)
    ],
)
def test_create_model_combines_the_last_two_received_models(variant, weights):
    task = make_task(learner=PEGASOS | {"variant": variant})
    trainer = make_node(task=task, records=[{"features": [1, 2], "label": "large"}]).trainer
    trainer.receive(0, ONE, model(1, 3, 3))
    trainer.receive(0, ONE, model(3, 1, -1))
    np.testing.assert_allclose(trainer.freshest[0].weights[0], [weights])


def test_the_cache_keeps_ten_models_and_their_majority_can_overrule_the_freshest():
    node = make_node(task=make_task(learner=PEGASOS | {"variant": "rw"}))
    for age, sign in enumerate([1] * 20 + [-1] * 7 + [1] * 3, 1):
        node.trainer.receive(0, ONE, model(age, sign, 0))
    rows = node.compiled.encoder.rows([[2, 0]])
    assert node.trainer.predictor().predict(rows) == [{"label": "large", "score": 2.0}]
    assert node.trainer.predictor().predict(rows, True) == [
        {"label": "small", "score": pytest.approx(-0.2)}
    ]


def test_many_classes_vote_by_plurality():
    ballots = [
        np.array([scores]) for scores in ([9.0, 0, 0], [0, 0, 1.0], [0, 0, 1.0], [0, 1.0, 0])
    ]
    assert [part.tolist() for part in vote(ballots, regression=False)] == [[2], [0.5]]


@given(
    arrays(np.float64, (2, 2), elements=st.floats(-10, 10)),
    arrays(np.float64, 2, elements=st.floats(-10, 10)),
    st.sampled_from(["small", "large"]),
)
def test_for_adaline_averaging_equals_weighted_voting_before_and_after_an_update(weights, x, label):
    learner, block = rule_and_record({"name": "adaline"}, x.tolist(), label)
    models = [model(1, *row) for row in weights]
    average = learner.merge(*models)
    for _ in range(2):
        scores = [learner.score(each, block).item() for each in models]
        weighted_vote = np.mean(np.abs(scores) * np.sign(scores))
        assert learner.score(average, block).item() == pytest.approx(weighted_vote, abs=1e-8)
        models = [learner.update(each, block) for each in models]
        average = learner.update(average, block)


@pytest.mark.parametrize("name", ["pegasos", "adaline"])
def test_each_learns_without_changing_its_arguments(name):
    compiled = CompiledTask(make_task(learner={"name": name}))
    records = [{"features": [x, -x], "label": "large" if x > 0 else "small"} for x in (-1, 0.5, 1)]
    [rule], [current] = compiled.layout.rules, compiled.layout.initial
    block = compiled.layout.blocks([[*map(compiled.encoder.example, records)]])[0][0]
    for age in range(1, 20):
        before = copy.deepcopy(current)
        updated = rule.update(current, block)
        rule.merge(updated, current)
        np.testing.assert_array_equal(current.weights, before.weights)
        assert updated.age == age
        current = updated
    np.testing.assert_array_equal(np.sign(rule.score(current, block)), block.targets)


def test_a_diverging_learner_keeps_a_finite_model():
    trainer = make_node(task=make_task(learner={"name": "adaline"}), records=people(10)).trainer
    for _ in range(50):
        trainer.train_alone()
    assert trainer.diverged
    assert np.isfinite(trainer.freshest[0].weights).all()


def test_the_blank_model_has_no_vote():
    records = [{"features": [1, 2], "label": "small"}]
    node = make_node(task=make_task(learner=PEGASOS), records=records, is_new=True)
    node.tick(0)
    predictor = node.trainer.predictor()
    [answer] = predictor.predict(node.compiled.encoder.rows([[1, 2]]), voted=True)
    assert (answer["label"], len(predictor.voters)) == ("small", 1)
