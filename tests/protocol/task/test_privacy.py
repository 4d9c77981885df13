import math
import random
from collections import Counter

import numpy as np
import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task import privacy
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.offline import with_ranges
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import crowd, dataset_of, errors, make_task, people

SECRET = {"features": {"height": 181.5, "weight": 77.25}, "label": "large"}
DRAWS = 30_000


def outputs(compiled, record, epsilon):
    rng = random.Random(str(record))
    return Counter(str(privacy.randomise(compiled, record, epsilon, rng)) for _ in range(DRAWS))


@pytest.mark.parametrize(
    ("epsilon", "public"),
    [(0.5, "range"), (2.0, "range"), (6.0, "range"), (1.0, "cut"), (6.0, "cut")],
)
def test_the_measured_privacy_loss_between_opposite_records_is_epsilon(epsilon, public):
    features = [
        {"name": "n", public: [0, 10] if public == "range" else 3},
        {"name": "c", "kind": "category", "values": [*"abc"]},
    ]
    compiled = CompiledTask(make_task(features=features))
    one = outputs(compiled, {"features": [-50, "a"], "label": "small"}, epsilon)
    other = outputs(compiled, {"features": [10, "c"], "label": "large"}, epsilon)
    assert one.keys() == other.keys()
    losses = [(abs(math.log(one[k] / other[k])), math.sqrt(1 / one[k] + 1 / other[k])) for k in one]
    assert all(loss <= epsilon + 4 * error for loss, error in losses)
    assert any(loss >= epsilon - 4 * error for loss, error in losses)


def test_missing_and_unlisted_values_give_nothing_away():
    features = [{"name": "v", "kind": "vector", "size": 2, "range": [0, 1]}]
    features.append({"name": "n", "cut": 0})
    features.append({"name": "c", "kind": "category", "values": [*"ab"]})
    compiled = CompiledTask(make_task(features=features))
    usual = outputs(compiled, {"features": [[0, 1], 5, "a"], "label": "small"}, 1.0)
    assert (
        outputs(compiled, {"features": {"c": "odd"}, "label": "small"}, 1.0).keys() == usual.keys()
    )


def test_a_randomised_number_is_right_on_average():
    compiled, rng = CompiledTask(make_task()), random.Random(0)
    copies = [privacy.randomise(compiled, SECRET, 6.0, rng) for _ in range(DRAWS)]
    assert np.mean([copy["features"]["height"] for copy in copies]) == pytest.approx(181.5, abs=2)


@pytest.mark.parametrize("feature", [{}, {"kind": "category"}, {"kind": "text"}])
def test_a_feature_without_a_public_range_is_refused_by_name(feature):
    with pytest.raises(InputError, match="'income'"):
        privacy.require_public_ranges(make_task(features=[{"name": "income"} | feature]))


def test_a_swarm_learns_from_randomised_records():
    assert errors(simulate(crowd(500), Experiment(80, epsilon=6.0)))[80] < 0.1


def test_a_cut_shows_the_model_only_a_side_and_its_copy_is_right_on_average():
    features = [{"name": "n", "cut": 3}, {"name": "v", "kind": "vector", "size": 2, "cut": 0}]
    compiled, rng = CompiledTask(make_task(features=features)), random.Random(0)
    sides = compiled.encoder.rows([[3, [0, 1e9]], [3.1, [None, -1]]]).dense
    np.testing.assert_array_equal(sides, [[-1, -1, 1], [1, np.nan, -1]])
    record = {"features": [3, [0, 1e9]], "label": "small"}
    copies = (privacy.randomise(compiled, record, 8.0, rng) for _ in range(3000))
    rows = [compiled.encoder.example(copy, noisy=True).row.dense[0] for copy in copies]
    assert np.mean(rows, axis=0) == pytest.approx([-1, -1, 1], abs=0.06)


def test_a_swarm_learns_from_long_tails_with_the_cuts_that_the_testbed_fills_in():
    rng = random.Random(0)
    records = [
        {
            "features": {"tail": rng.lognormvariate(5 * (n % 2), 2), "flat": rng.random()},
            "label": n % 2,
        }
        for n in range(700)
    ]
    task = make_task(features=[{"name": "tail"}, {"name": "flat"}], label={"classes": [0, 1]})
    task = with_ranges(task, records)
    assert [feature.cut is None for feature in task.features] == [False, True]
    assert errors(simulate(dataset_of(task, records), Experiment(30, epsilon=8.0)))[30] < 0.2


def test_noise_does_not_make_a_swarm_always_name_the_commoner_class():
    records = [record for n, record in enumerate(people(1000)) if n % 2 or n % 4 == 0]
    assert errors(simulate(dataset_of(make_task(), records), Experiment(40, epsilon=8.0)))[40] < 0.2
