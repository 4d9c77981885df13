"""`auto` on generated tables: never much worse than trivial, and at last near a server."""

import itertools

import pytest

from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support import tables
from support.tasks import errors

# The seed, the columns, the classes (none for a number) and the peers (by default, one a record).
QUICK = [
    (0, 2, 0, None),
    (1, 12, 0, None),
    pytest.param(2, 60, 0, None, marks=pytest.mark.system),
    pytest.param(3, 200, 0, None, marks=pytest.mark.accuracy),
    (4, 100, 0, 16),
    (5, 2, 2, None),
    (6, 30, 2, None),
    (7, 12, 4, None),
    pytest.param(8, 200, 3, None, marks=pytest.mark.accuracy),
    (9, 60, 3, 16),
]
NOT_YET = pytest.mark.xfail(reason="a tuned penalty fits this noisy table better", strict=True)
MISSED = (22, 27, 29, 32, 39)
WIDE = [
    pytest.param(seed, *shape, marks=[pytest.mark.accuracy] + [NOT_YET] * (seed in MISSED))
    for seed, shape in enumerate(
        itertools.product([2, 5, 20, 80, 200], [0, 2, 4], [None, 16]), len(QUICK)
    )
]


@pytest.mark.parametrize(("seed", "columns", "classes", "peers"), QUICK + WIDE)
def test_a_generated_table_is_learned(seed, columns, classes, peers):
    dataset = tables.generated(seed, columns, max(300, 3 * columns), classes, peers)
    result = simulate(dataset, Experiment(100 if seed < len(QUICK) else 300, seed=seed))
    last, central, trivial = result["curve"][-1], result["baseline_error"], result["trivial_error"]
    worst = max(error for cycle, error in errors(result).items() if cycle >= 10)
    print(f"at worst {worst:.4g}, at last {last['error']:.4g}; {dataset.baseline}")
    assert worst <= 1.25 * max(trivial, central)
    if classes:
        assert last["log_loss"] <= result["baseline_log_loss"] + 0.05
    else:
        assert last["error"] <= central + 0.06 * trivial


@pytest.mark.accuracy
def test_columns_that_are_nearly_copies_are_told_apart(swarms_penalty):
    result = simulate(tables.awkward("difference", 300), Experiment(500))
    assert errors(result)[500] <= result["baseline_error"] + 0.05 * result["trivial_error"]


@pytest.mark.system
@pytest.mark.parametrize(("epsilon", "most"), [(0.5, 1.5), (1, 1.5), (2, 1.15)])
def test_a_number_that_noise_drowns_falls_back_towards_the_mean(epsilon, most):
    dataset = load(DataOptions("diabetes", ranges=True))
    result = simulate(dataset, Experiment(150, epsilon=epsilon))
    assert max(errors(result)[100], errors(result)[150]) <= most * result["trivial_error"]
