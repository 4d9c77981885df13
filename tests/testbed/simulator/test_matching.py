import numpy as np

from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import crowd


def test_under_perfect_matching_every_node_receives_one_model_a_cycle():
    simulation = NodeSimulation(
        crowd(31, learner={"name": "pegasos"}), Experiment(10), matching=True
    )
    simulation.run_until(10)
    assert {node.counters.received for node in simulation.nodes} == {10}


def test_so_does_every_row_of_the_arrays():
    simulation = ArraySimulation(
        crowd(31, learner={"name": "pegasos"}), Experiment(8), matching=True
    )
    simulation.run_until(8)
    cached = [len(cache[0].age) for cache in simulation.sample(8).caches]
    np.testing.assert_array_equal(cached, [1 + 8] * 31)
