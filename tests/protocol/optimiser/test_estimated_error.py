"""The swarm's loss, which travels with its model, as an estimate of that model's error."""

import random

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, make_task, people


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


def test_the_estimate_nears_the_test_error_though_the_model_has_seen_the_records():
    """The error on the records themselves is half of it."""
    task, records = noisy_records(1200, 20, "class")
    last = simulate(dataset_of(task, records, held_out=1000), Experiment(120))["curve"][-1]
    assert last["estimated_error"] == pytest.approx(last["error"], rel=0.3)


def test_the_estimate_for_a_number_nears_the_error_with_each_record_left_out():
    """The error on the records themselves is a tenth too low."""
    dataset = dataset_of(*noisy_records(1200, 20, "number"), held_out=1000)
    x, y = ([record[key] for record in dataset.train] for key in ("features", "label"))
    left_out = np.sqrt(-RidgeCV([1.0]).fit(x, y).best_score_)
    last = simulate(dataset, Experiment(150))["curve"][-1]
    assert last["estimated_error"] == pytest.approx(left_out, rel=0.06)


def test_a_change_of_labels_shows_within_ten_cycles():
    task, records = noisy_records(400, 2, "class")
    curve = simulate(dataset_of(task, records), Experiment(60, flip_labels_at=50))["curve"]
    estimates = {point["cycle"]: point["estimated_error"] for point in curve}
    assert estimates[60] > estimates[50] + 0.1


def test_with_epsilon_it_is_the_error_on_the_randomised_copies():
    dataset = dataset_of(make_task(), people(1100))
    last = simulate(dataset, Experiment(100, epsilon=4))["curve"][-1]
    assert last["error"] < 0.05 < 0.15 < last["estimated_error"] < 0.45
