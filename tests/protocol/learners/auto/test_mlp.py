"""The hidden layer: its slices, its gradient, and what it learns that a line cannot."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners.auto import hidden_units
from gossip_learning.protocol.learners.auto.hidden_units import HiddenDescent, parts
from gossip_learning.protocol.learners.auto.weighting import Pace
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment, Growth
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import errors, make_node, make_task, ring

LABELS = [{"classes": [0, 1]}, {"classes": [0, 1, 2]}, {"kind": "number"}]


def task_of(width, hidden=32, more=(), **changes):
    features = [{"name": "v", "kind": "vector", "size": width}, *more]
    return make_task(features=features, learner={"name": "mlp", "hidden": hidden}, **changes)


def examples(compiled, rng, count):
    def record():
        features = {"v": rng.normal(70, 9, compiled.encoder.dense_width).tolist()}
        features["v"][0] = None
        return {"features": features, "label": int(rng.integers(len(compiled.classes) or 900))}

    return [compiled.encoder.example(record()) for _ in range(count)]


@settings(max_examples=25)
@given(st.integers(1, 700), st.integers(1, 70), st.integers(2, 25), st.integers(512, 2000))
def test_each_unit_is_in_one_slice_and_each_slice_fits_a_datagram(width, hidden, classes, size):
    task = task_of(width, hidden, label={"classes": [*range(classes)]}, max_datagram=size)
    node = make_node(task=task, knows=[1])
    groups = [span for span in node.compiled.layout.spans if span.units]
    assert [unit for span in groups for unit in span.units] == [*range(hidden)]
    assert all(0 <= span.start <= width - span.width for span in groups)
    if hidden > 1:
        assert (groups[0].start, groups[-1].columns.stop) == (0, width)
    assert max(len(datagram) for _, datagram in node.tick(1)) <= size


def test_sparse_columns_have_no_hidden_layer():
    task = make_task(features=[{"name": "note", "kind": "text"}], learner={"name": "mlp"})
    assert not any(span.units for span in CompiledTask(task).layout.spans)


def test_the_number_of_units_is_whole_however_it_is_written():
    same = [{"name": "mlp"}, {"name": "mlp", "hidden": 32}, {"name": "mlp", "hidden": 32.0}]
    [text] = {make_task(learner=choice).to_toml() for choice in same}
    assert "hidden = 32\n" in text
    assert Task.from_toml(text).fingerprint() != task_of(2, 33).fingerprint()
    for wrong in (0, 2.5, -1):
        with pytest.raises(InputError, match="hidden must be a whole number"):
            task_of(2, wrong)
    with pytest.raises(InputError, match="hidden cannot be true or false"):
        task_of(2, True)
    with pytest.raises(InputError, match="fewer buckets or hidden units"):
        CompiledTask(task_of(100, 100_000))


@pytest.mark.parametrize("label", LABELS, ids=str)
def test_a_push_goes_down_the_gradient_of_the_loss(label):
    compiled, rng = CompiledTask(task_of(3, 4, label=label)), np.random.default_rng(0)
    block = compiled.layout.blocks([examples(compiled, rng, 5)])[1]
    block.values, regression = rng.normal(size=(1, 5, 3)), not compiled.classes
    block.swarm_records = np.array([1e30])
    block.targets = rng.normal(size=(1, 5, 1)) if regression else block.targets
    weights = np.zeros((1, *compiled.layout.initial[1].weights.shape))
    weights[:, 0] = rng.normal(0, 0.3, weights[:, 0].shape)

    def loss(position):
        scores = HiddenDescent.scores(block, position)
        if regression:
            return ((scores - block.targets) ** 2).mean() / 2
        if scores.shape[2] == 1:
            return np.logaddexp(0, -scores * block.targets).mean()
        return (np.logaddexp.reduce(scores, axis=2) - scores[block.targets > 0]).mean()

    nudges = 1e-6 * np.eye(weights[:, 0].size).reshape(-1, *weights[:, 0].shape)
    downhill = np.array([loss(weights[:, 0] - d) - loss(weights[:, 0] + d) for d in nudges])
    downhill = downhill.reshape(weights[:, 0].shape)
    downhill[..., :4] *= hidden_units.INPUT_GAIN
    one = np.ones(1)
    descent = HiddenDescent(block, 1e30 * one, Pace(one, one), regression)
    push = descent.run(weights, one)[0][:, 1]
    unit = np.linalg.norm
    np.testing.assert_allclose(push / unit(push), downhill / unit(downhill), atol=1e-5)


@pytest.mark.parametrize("label", LABELS, ids=str)
@pytest.mark.parametrize("width", [5, 200])
def test_the_formula_predicts_what_the_slices_were_trained_on(width, label):
    compiled = CompiledTask(task_of(width, 6, label=label, max_datagram=512))
    layout, held = compiled.layout, examples(compiled, np.random.default_rng(0), 20)
    trainer = make_node(task=compiled.task).trainer
    trainer.set_examples(held)
    trainer.train_alone()
    blocks = [block[0] for block in layout.blocks([held])]
    slices = [*zip(layout.rules, trainer.freshest, blocks, strict=True)]
    z = np.hstack([r.standardised(model, b) for r, model, b in slices if not b.span.units])
    for block in blocks:
        block.values = z[..., block.span.columns] if block.span.units else block.values
    trained = sum(rule.score(model, block) for rule, model, block in slices)
    [formula] = layout.formulas(layout.first_snapshots(trainer.freshest))
    assert parts(trainer.freshest[-1].weights, blocks[-1].span.width)[2].any()
    predicted = np.vstack([formula.scores(example.row) for example in held])
    np.testing.assert_allclose(predicted, trained, rtol=1e-3, atol=1e-4)


def rings(learner, peers, each, **changes):
    records, task = ring(peers * each + 300), make_task(learner={"name": learner}, **changes)
    return Dataset(task, [records[300 + n :: peers] for n in range(peers)], records[:300])


@pytest.mark.parametrize("engine", ["arrays", "nodes"])
def test_it_learns_a_ring_under_loss_and_a_line_does_not(engine):
    def final(learner):
        return simulate(rings(learner, 10, 40), Experiment(50, drop=0.3), engine=engine)

    result, line = final("mlp"), final("auto")
    assert errors(result)[50] < result["boosting_error"] + 0.02 < 0.1
    assert errors(result)[50] == pytest.approx(result["curve"][-1]["voted_error"], abs=0.02)
    assert errors(line)[50] > 0.3
    assert line["boosting_error"] is None


@pytest.mark.swarms
def test_units_that_a_small_swarm_had_no_use_for_serve_it_once_it_has_grown():
    curve = errors(simulate(rings("mlp", 200, 1), Experiment(500, grow=Growth(3, 400))))
    assert curve[400] > 0.3
    assert curve[500] < 0.1


@pytest.mark.accuracy
@pytest.mark.parametrize("shape", ["product", "line"])
def test_a_number_gains_where_it_is_curved_and_loses_nothing_where_it_is_noisy(shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1300, 6))
    y = x[:, 0] * x[:, 1] if shape == "product" else x[:, 0] + rng.normal(size=len(x))
    rows = [{"features": a, "label": 1e4 + b} for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    task = task_of(6, label={"kind": "number"})
    result = simulate(Dataset(task, [[row] for row in rows[:300]], rows[300:]), Experiment(150))
    assert errors(result)[150] < (0.4 if shape == "product" else 1.03) * result["baseline_error"]
