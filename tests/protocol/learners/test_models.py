"""What every built-in `Model` must do: exact gradients, and a formula that gives its scores."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.protocol.optimiser import descent
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import make_task

VECTOR = {"name": "v", "kind": "vector", "size": 3, "typical": [50, 90]}
TEXT = {"name": "t", "kind": "text", "buckets": 7}
FEATURES = pytest.mark.parametrize(
    "features", [[VECTOR], [TEXT], [VECTOR, TEXT]], ids=["dense", "sparse", "both"]
)
LEARNERS = pytest.mark.parametrize(
    "learner", [{"name": "auto"}, {"name": "mlp", "hidden": 4}], ids=["auto", "mlp"]
)
LABELS = st.sampled_from(
    [{"classes": [0, 1]}, {"classes": [0, 1, 2]}, {"kind": "number", "typical": [100, 900]}]
)
SEEDS = st.integers(0, 1000)


def examples(compiled, rng, count):
    """The first record lacks a value, and the last has one that is far out."""
    numbers = rng.normal(70, 12, (count, 3)).tolist()
    numbers[0][0], numbers[-1][1] = None, 300
    texts = [" ".join(map(str, rng.integers(10, 99, rng.integers(1, 6)))) for _ in numbers]
    names = [feature.name for feature in compiled.task.features]
    rows = ({"v": v, "t": t} for v, t in zip(numbers, texts, strict=True))
    records = ({"features": {name: row[name] for name in names}, "label": 1} for row in rows)
    return [*map(compiled.encoder.example, records)]


def inputs(blocks):
    return descent._inputs(blocks)[0]


@LEARNERS
@FEATURES
@settings(max_examples=10)
@given(LABELS, st.sampled_from([1, 4]), SEEDS)
def test_the_gradient_is_the_slope_of_the_scores(learner, features, label, count, seed):
    compiled = CompiledTask(make_task(features=features, label=label, learner=learner))
    layout, model, rng = compiled.layout, compiled.learner, np.random.default_rng(seed)
    x = inputs([block[0] for block in layout.blocks([examples(compiled, rng, count)])])
    point, residuals = rng.normal(size=layout.weights), rng.normal(size=(count, model.outputs))

    def total(parameters):
        return (residuals * model.scores(parameters, x)).sum()

    slopes = [(total(point + d) - total(point - d)) / 2e-7 for d in 1e-7 * np.eye(len(point))]
    np.testing.assert_allclose(model.gradient(point, x, residuals), slopes, atol=1e-5)


@LEARNERS
@FEATURES
@settings(max_examples=6)
@given(LABELS, st.sampled_from([1, 4]), SEEDS)
def test_a_batch_of_peers_gets_what_each_would_alone(learner, features, label, count, seed):
    compiled = CompiledTask(make_task(features=features, label=label, learner=learner))
    layout, model, rng = compiled.layout, compiled.learner, np.random.default_rng(seed)
    blocks = layout.blocks([examples(compiled, rng, count) for _ in range(3)])
    points = rng.normal(size=(3, layout.weights))
    residuals = rng.normal(size=(3, count, model.outputs))
    before = points.copy(), residuals.copy()
    scores = model.scores(points, inputs(blocks))
    gradients = model.gradient(points, inputs(blocks), residuals)
    np.testing.assert_equal((points, residuals), before)
    for peer, point in enumerate(points):
        x = inputs([block[peer] for block in blocks])
        np.testing.assert_allclose(scores[peer], model.scores(point, x), atol=1e-9)
        alone = model.gradient(point, x, residuals[peer])
        np.testing.assert_allclose(gradients[peer], alone, atol=1e-9)


@LEARNERS
@FEATURES
@settings(max_examples=6)
@given(LABELS, SEEDS)
def test_the_formula_predicts_what_was_trained_and_gives_its_parameters_back(
    learner, features, label, seed
):
    compiled = CompiledTask(make_task(features=features, label=label, learner=learner))
    layout, rng = compiled.layout, np.random.default_rng(seed)
    held, point = examples(compiled, rng, 5), rng.normal(size=layout.weights)
    trained = compiled.learner.scores(point, inputs([block[0] for block in layout.blocks([held])]))
    formula = layout.formula(point)
    predicted = np.vstack([formula.scores(example.row) for example in held])
    in_units = (predicted - layout.units.label_center) / layout.units.label_scale
    np.testing.assert_allclose(in_units, trained, atol=1e-4)
    np.testing.assert_allclose(layout.parameters(formula), point, atol=1e-5)


@LEARNERS
def test_a_first_model_has_no_opinion(learner):
    compiled = CompiledTask(
        make_task(features=[VECTOR, TEXT], label={"classes": [0, 1]}, learner=learner)
    )
    blocks = compiled.layout.blocks([examples(compiled, np.random.default_rng(0), 5)])
    assert not compiled.learner.scores(compiled.layout.first[None], inputs(blocks)).any()
