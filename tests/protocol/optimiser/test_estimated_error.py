"""The swarm's loss, which travels with its model, as a measure of that model's error."""

import random

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.experiment.evaluation import Evaluator
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, everyone, make_task, people


def noisy_records(count, width, label):
    """A tenth of the classes are wrong, and the numbers are off by 3."""
    rng, records = random.Random(0), []
    for _ in range(count):
        x = [rng.gauss(0, 1) for _ in range(width)]
        is_large = (x[0] > 0) != (rng.random() < 0.1)
        y = 10 * x[0] + rng.gauss(0, 3) if label == "number" else ("small", "large")[is_large]
        records.append({"features": x, "label": y})
    kind = {"label": {"kind": "number"}} if label == "number" else {}
    return make_task(features=[{"name": f"x{n}"} for n in range(width)], **kind), records


def loss_after(dataset, cycles):
    """The median peer's, whether or not it trusts that enough to show it; and the test error."""
    simulation = ArraySimulation(dataset, Experiment(cycles))
    simulation.run_until(cycles)
    point = Evaluator(CompiledTask(dataset.task), dataset.test).point(
        simulation.sample(cycles), False
    )
    return np.median(everyone(simulation).holding.loss), point["error"]


def test_the_loss_nears_the_test_error_though_the_model_has_seen_the_records():
    """The error on the records themselves is half of it."""
    loss, error = loss_after(dataset_of(*noisy_records(1200, 20, "class"), held_out=1000), 120)
    assert loss == pytest.approx(error, rel=0.3)


def test_the_loss_for_a_number_nears_the_error_with_each_record_left_out():
    """The error on the records themselves is a tenth too low."""
    dataset = dataset_of(*noisy_records(1200, 20, "number"), held_out=1000)
    x, y = ([record[key] for record in dataset.train] for key in ("features", "label"))
    left_out = np.sqrt(-RidgeCV([1.0]).fit(x, y).best_score_)
    unit = CompiledTask(dataset.task).layout.units.label_scale
    assert loss_after(dataset, 150)[0] ** 0.5 * unit == pytest.approx(left_out, rel=0.06)


def test_a_change_of_labels_withdraws_the_estimate_at_once():
    dataset = dataset_of(make_task(), people(400))
    curve = simulate(dataset, Experiment(110, flip_labels_at=100))["curve"]
    estimates = {point["cycle"]: point["estimated_error"] for point in curve}
    assert estimates[100] < 0.05
    assert estimates[101] is estimates[110] is None


def test_with_epsilon_there_is_no_estimate_since_the_loss_is_that_on_randomised_copies():
    dataset = dataset_of(make_task(), people(1100))
    last = simulate(dataset, Experiment(100, epsilon=4))["curve"][-1]
    assert last["error"] < 0.05
    assert last["estimated_error"] is None
