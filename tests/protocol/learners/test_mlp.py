"""The hidden layer: its settings, and what it learns that a line cannot."""

import numpy as np
import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment, Growth
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import errors, make_task, measured, ring


def task_of(width, hidden=32, more=(), **changes):
    features = [{"name": "v", "kind": "vector", "size": width}, *more]
    return make_task(features=features, learner={"name": "mlp", "hidden": hidden}, **changes)


def test_sparse_columns_have_no_hidden_layer():
    task = make_task(features=[{"name": "note", "kind": "text"}], learner={"name": "mlp"})
    assert CompiledTask(task).layout.weights == 8192 + 1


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
    with pytest.raises(InputError, match="fewer buckets or a smaller model"):
        CompiledTask(task_of(100, 100_000)).checked()


def rings(learner, peers, each, **changes):
    records, task = ring(peers * each + 300), make_task(learner={"name": learner}, **changes)
    return measured(Dataset(task, [records[300 + n :: peers] for n in range(peers)], records[:300]))


@pytest.mark.parametrize("engine", ["arrays", "nodes"])
def test_it_learns_a_ring_under_loss_and_a_line_does_not(engine):
    def final(learner):
        return simulate(rings(learner, 10, 40), Experiment(50, drop=0.3), engine=engine)

    result, line = final("mlp"), final("auto")
    assert errors(result)[50] < result["boosting_error"] + 0.02 < 0.1
    assert errors(result)[50] == pytest.approx(result["curve"][-1]["voted_error"], abs=0.02)
    assert errors(line)[50] > 0.3
    assert line["boosting_error"] is None


@pytest.mark.system
def test_units_that_a_small_swarm_had_no_use_for_serve_it_once_it_has_grown():
    curve = errors(simulate(rings("mlp", 100, 1), Experiment(150, grow=Growth(12, 100))))
    assert curve[100] > 0.12
    assert curve[150] < 0.1


@pytest.mark.accuracy
@pytest.mark.parametrize("shape", ["product", "line"])
def test_a_number_gains_where_it_is_curved_and_loses_nothing_where_it_is_noisy(shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1300, 6))
    y = x[:, 0] * x[:, 1] if shape == "product" else x[:, 0] + rng.normal(size=len(x))
    rows = [{"features": a, "label": 1e4 + b} for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    task = task_of(6, label={"kind": "number"})
    dataset = measured(Dataset(task, [[row] for row in rows[:300]], rows[300:]))
    result = simulate(dataset, Experiment(200))
    assert errors(result)[200] < (0.4 if shape == "product" else 1.04) * result["baseline_error"]
