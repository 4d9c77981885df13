"""A peer's estimate of the swarm's error is within 0.05 of the truth, or it shows none."""

import numpy as np
import pytest

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.evaluation import Evaluator, median_estimates
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from support.tasks import at, estimates, exchange, make_node, make_task, measured, people

TEST_ROWS = 2000


def table(peers, each, width=3, learner="auto", is_number=False, is_sorted=False):
    """The label follows the first column, with noise."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(TEST_ROWS + peers * each, width))
    y = 10 * x[:, 0] + rng.normal(0, 5, len(x))
    labels = (y if is_number else np.where(y > 0, "large", "small")).tolist()
    rows = [{"features": a, "label": b} for a, b in zip(x.tolist(), labels, strict=True)]
    train = sorted(rows[TEST_ROWS:], key=lambda row: is_sorted and row["label"])
    task = make_task(
        features=[{"name": f"x{n}"} for n in range(width)],
        learner={"name": learner},
        **{"label": {"kind": "number"}} if is_number else {},
    )
    shares = [train[n * each : (n + 1) * each] for n in range(peers)]
    return measured(Dataset(task, shares, rows[:TEST_ROWS]))


def gaps(dataset, cycles=100, **faults):
    """By cycle, each peer's estimate less the test error; for a number, over the trivial RMSE."""
    experiment, compiled = Experiment(cycles, **faults), CompiledTask(dataset.task)
    simulation, evaluator = ArraySimulation(dataset, experiment), Evaluator(compiled, dataset.test)
    unit = 1 if compiled.classes else np.std([row["label"] for row in dataset.test])
    found = {}
    for cycle in range(1, cycles + 1):
        simulation.run_until(cycle)
        if cycle % 10 == 0 or experiment.is_checkpoint(cycle):
            sample = simulation.sample(cycle)
            shown = np.array(sample.estimates)[:, -1]
            if not np.isnan(shown).all():
                shown -= evaluator.point(sample, experiment.is_flipped(cycle))["error"]
            found[cycle] = shown / unit
        simulation.population.after_cycle(cycle)
    return found


def assert_none_is_wrong(found):
    assert not {cycle: each for cycle, each in found.items() if (abs(each) > 0.05).any()}


@pytest.mark.system
@pytest.mark.parametrize("kind", [{}, {"is_number": True}, {"learner": "adaline"}], ids=str)
def test_every_peer_of_a_settled_swarm_has_the_right_estimate(kind):
    found = gaps(table(8, 120, **kind), 130)
    assert_none_is_wrong(found)
    assert not np.isnan(found[130]).any()


@pytest.mark.parametrize(
    ("shape", "faults"),
    [
        pytest.param((16, 1), {}, id="few records"),
        pytest.param((16, 1, 3, "pegasos"), {}, id="few records, as in the paper"),
        pytest.param((4, 100, 200), {}, id="many columns"),
        pytest.param((4, 10, 60, "auto", True), {}, id="a number that is learned by heart"),
        pytest.param((8, 120), {"drop": 0.5, "delay": (1, 10)}, id="a slow start"),
        pytest.param((8, 120), {"flip_labels_at": 80}, id="a change"),
    ],
)
def test_no_peer_shows_an_estimate_that_is_wrong(shape, faults):
    assert_none_is_wrong(gaps(table(*shape), **faults))


@pytest.mark.system
def test_nor_does_a_ring_whose_models_fit_only_nearby_records():
    assert_none_is_wrong(gaps(table(30, 30, is_sorted=True), topology=make_topology("ring", 30, 0)))


@pytest.mark.parametrize(("reach", "is_shown"), [(1, False), (2, True)])
def test_fixed_neighbours_must_be_half_of_the_swarm(reach, is_shown):
    records = people(300)
    nodes = [
        make_node(n, records=records[50 * n : 50 * n + 50], is_new=True, neighbours_only=True)
        for n in range(6)
    ]
    for n, node in enumerate(nodes):
        node.overlay.set_seeds([at((n + k) % 6) for k in range(-reach, reach + 1) if k])
    exchange(nodes, range(90))
    assert [estimates(node)[2] is not None for node in nodes] == [is_shown] * 6


def test_a_curve_has_an_estimate_only_if_most_peers_do():
    sure, unsure = [3, 900, 0.1], [3, 900, None]
    assert median_estimates([sure, sure, unsure])["estimated_error"] == 0.1
    assert median_estimates([sure, unsure, unsure])["estimated_error"] is None
