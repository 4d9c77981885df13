import pytest

from gossip_learning.testbed.experiment.faults import Churn
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import Simulation, simulate
from support.tasks import crowd, errors


def test_the_same_seed_gives_the_same_curve():
    def curve(seed):
        experiment = Experiment(10, drop=0.2, delay=(0, 2), churn=Churn(), seed=seed)
        return simulate(crowd(50), experiment)["curve"]

    assert curve(1) == curve(1) != curve(2)


def test_every_datagram_is_accounted_for():
    result = simulate(crowd(100), Experiment(30, drop=0.3, duplicate=0.1, corrupt=0.1))
    faults = result["faults"]
    assert faults["dropped"] / result["sent"] == pytest.approx(0.3, abs=0.03)
    arrived = result["sent"] - faults["dropped"] + faults["duplicated"]
    assert arrived - result["received"] - sum(result["rejected"].values()) in (0, 1, 2)
    assert result["rejected"]["replayed"] > 100
    assert errors(result)[30] < 0.02


def test_after_a_flip_the_error_jumps_and_falls_again():
    curve = errors(simulate(crowd(50), Experiment(130, flip_labels_at=30)))
    assert curve[30] < 0.02 < 0.8 < curve[31]
    assert curve[130] < 0.02


def test_under_perfect_matching_every_peer_receives_one_model_a_cycle():
    simulation = Simulation(crowd(31), Experiment(10), matching=True)
    simulation.run_until(10)
    assert {node.counters.received for node in simulation.nodes} == {10}
