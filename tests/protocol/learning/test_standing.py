"""A stake is halved when its slice is sent, and at no other time."""

import numpy as np

from gossip_learning.protocol.learning.standing import FIRST_STAKE, STAKE
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from support.tasks import crowd, exchange, make_node, make_task, people


def stakes(node):
    return [model.standing[0, STAKE] / FIRST_STAKE for model in node.trainer.freshest]


def test_a_peer_with_nobody_to_send_to_or_a_withheld_model_keeps_its_stake():
    nodes = [make_node(records=people(1)), make_node(records=people(1), knows=[5], is_new=True)]
    exchange(nodes, range(3))
    assert [stakes(node) for node in nodes] == [[1], [1]]
    simulation = ArraySimulation(crowd(5), Experiment(None))
    simulation.run_until(2)
    np.testing.assert_array_equal(
        simulation.population.cohort.freshest[0].standing[:, STAKE], FIRST_STAKE
    )


def test_only_the_slices_that_leave_are_halved_and_they_carry_the_other_half():
    task = make_task(features=[{"name": "x", "kind": "vector", "size": 200}], datagrams_per_cycle=1)
    node = make_node(task=task, knows=[1])
    [(_, message)] = exchange([node], [0])
    assert stakes(node) == [0.5, 1, 1, 1]
    assert message.slices[0].standing[0, STAKE] == FIRST_STAKE / 2
