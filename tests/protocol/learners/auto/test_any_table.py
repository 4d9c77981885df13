"""`auto` on generated tables: never much worse than trivial, and at last near a server."""

import itertools

import numpy as np
import pytest

from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.evaluation import Evaluator
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from support import tables
from support.tasks import errors, everyone

# The seed, the columns, the classes (none for a number) and the peers (by default, one a record).
QUICK = [
    (0, 2, 0, None),
    (1, 12, 0, None),
    pytest.param(2, 60, 0, None, marks=pytest.mark.swarms),
    pytest.param(3, 200, 0, None, marks=pytest.mark.accuracy),
    (4, 100, 0, 16),
    (5, 2, 2, None),
    (6, 30, 2, None),
    (7, 12, 4, None),
    pytest.param(8, 200, 3, None, marks=pytest.mark.accuracy),
    (9, 60, 3, 16),
]
WIDE = [
    pytest.param(seed, *shape, marks=pytest.mark.accuracy)
    for seed, shape in enumerate(
        itertools.product([2, 5, 20, 80, 200], [0, 2, 4], [None, 16]), len(QUICK)
    )
]


@pytest.mark.parametrize(("seed", "columns", "classes", "peers"), QUICK + WIDE)
def test_a_generated_table_is_learned(seed, columns, classes, peers):
    dataset = tables.generated(seed, columns, max(300, 3 * columns), classes, peers)
    result = simulate(dataset, Experiment(100, seed=seed))
    last, central, trivial = result["curve"][-1], result["baseline_error"], result["trivial_error"]
    worst = max(error for cycle, error in errors(result).items() if cycle >= 10)
    print(f"at worst {worst:.4g}, at last {last['error']:.4g}; {dataset.baseline}")
    assert worst <= 1.25 * max(trivial, central)
    if classes:
        assert last["log_loss"] <= result["baseline_log_loss"] + 0.05
    else:
        assert last["error"] <= central + 0.05 * trivial


@pytest.mark.accuracy
def test_columns_that_are_nearly_copies_are_told_apart():
    result = simulate(tables.awkward("difference", 300), Experiment(300))
    assert errors(result)[300] <= result["baseline_error"] + 0.05 * result["trivial_error"]


@pytest.mark.parametrize(
    ("learner", "peers"),
    [
        ("auto", 8),
        pytest.param("auto", None, marks=pytest.mark.swarms),
        pytest.param("mlp", 8, marks=pytest.mark.accuracy),
    ],
)
def test_a_swarm_that_restarts_from_diverged_models_recovers(learner, peers):
    dataset, experiment = tables.generated(2, 60, 300, 0, peers, learner), Experiment(150)
    simulation = ArraySimulation(dataset, experiment)
    evaluator = Evaluator(simulation.population.compiled, dataset.test)

    def error_at(cycle):
        simulation.run_until(cycle)
        return evaluator.point(simulation.sample(cycle), flip=False)["error"]

    simulation.run_until(30)
    tables.diverge(simulation.population, np.random.default_rng(0))
    assert error_at(30) > 100 * dataset.baseline.trivial_error
    assert error_at(150) < dataset.baseline_error + 0.1 * dataset.baseline.trivial_error


def test_a_model_that_starts_again_counts_its_first_step():
    """If it counted for nothing in a merge, it would leave a rare flag a scale of nearly zero."""
    simulation = ArraySimulation(tables.generated(1, 12, 300, 0), Experiment())
    simulation.run_until(30)
    tables.diverge(simulation.population, np.random.default_rng(0))
    youngest = []
    for cycle in range(31, 60):
        simulation.run_until(cycle)
        youngest.append(everyone(simulation).freshest[0].weighting.maturity.min())
    assert min(youngest) == pytest.approx(1)


@pytest.mark.swarms
@pytest.mark.parametrize(("epsilon", "most"), [(0.5, 1.5), (1, 1.5), (2, 1.15)])
def test_a_number_that_noise_drowns_falls_back_towards_the_mean(epsilon, most):
    result = simulate(load(DataOptions("diabetes", ranges=True)), Experiment(epsilon=epsilon))
    assert max(errors(result)[50], errors(result)[100]) <= most * result["trivial_error"]
