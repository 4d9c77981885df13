"""A push-sum weight is halved when its slice is sent, and at no other time."""

import numpy as np

from gossip_learning.protocol.learners.auto.weighting import FIRST_PUSH_SUM
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from support.tasks import crowd, everyone, exchange, make_node, make_task, people


def push_sums(node):
    return [model.weighting.push_sum / FIRST_PUSH_SUM for model in node.trainer.freshest]


def test_a_peer_with_nobody_to_send_to_or_a_withheld_model_keeps_its_weight():
    nodes = [make_node(records=people(1)), make_node(records=people(1), knows=[5], is_new=True)]
    exchange(nodes, range(3))
    assert [push_sums(node) for node in nodes] == [[1], [1]]
    simulation = ArraySimulation(crowd(5), Experiment(None))
    simulation.run_until(2)
    np.testing.assert_array_equal(
        everyone(simulation).freshest[0].weighting.push_sum, FIRST_PUSH_SUM
    )


def test_only_the_slices_that_leave_are_halved_and_they_carry_the_other_half():
    task = make_task(features=[{"name": "x", "kind": "vector", "size": 200}], datagrams_per_cycle=1)
    node = make_node(task=task, knows=[1])
    [(_, message)] = exchange([node], [0])
    assert push_sums(node) == [0.5, 1, 1, 1]
    assert message.slices[0].weighting.push_sum == FIRST_PUSH_SUM / 2
