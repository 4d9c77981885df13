"""Peers that gossip with fixed neighbours only."""

from itertools import pairwise

import pytest

from gossip_learning.peer.monitor import diagnose
from gossip_learning.peer.state.checkpoint import Checkpoint
from support.tasks import SHORT, TALL, at, estimates, exchange, make_node, make_task, people


def graph(neighbours, task=None, each=1):
    records = people(len(neighbours) * each)
    nodes = [
        make_node(n, task, records[n :: len(neighbours)], is_new=True, neighbours_only=True)
        for n in range(len(neighbours))
    ]
    for node, known in zip(nodes, neighbours, strict=True):
        node.overlay.set_seeds([*map(at, known)])
    return nodes


def test_models_travel_along_a_line_and_no_address_does():
    nodes = graph([[1], [0, 2], [1, 3], [2]], each=3)
    sent = exchange(nodes, range(60))
    pairs = {(source, message.destination) for source, message in sent}
    assert pairs == {(at(a), at(b)) for a in range(4) for b in range(4) if abs(a - b) == 1}
    assert not any([*message.v4_entries] for _, message in sent)
    for node in nodes:
        answers = node.trainer.predictor().predict(node.compiled.encoder.rows([SHORT, TALL]))
        assert [answer["label"] for answer in answers] == ["small", "large"]
        assert estimates(node)[:2] == (4, 12)


def test_a_stranger_is_neither_heard_nor_answered_even_if_it_was_known_before():
    nodes = [*graph([[1], [0]]), make_node(2, records=people(1), knows=[0])]
    Checkpoint.blank(nodes[0].compiled, [at(2)]).restore(nodes[0], 0)
    exchange(nodes, range(10))
    assert (nodes[0].counters.rejected, nodes[2].counters.received) == ({"not_a_neighbour": 10}, 0)
    assert nodes[0].overlay.peers() == [at(1)]


def test_in_a_star_the_leaves_flood_nobody_and_seem_reachable():
    hub, *leaves = nodes = graph([range(1, 12), *[[0]] * 11])
    exchange(nodes, range(100))
    assert "flooding" not in hub.counters.rejected
    assert not any(leaf.overlay.is_hidden for leaf in leaves)


def test_a_leaf_that_its_hub_seldom_chooses_is_not_cut_off():
    nodes = graph([range(1, 30), *[[0]] * 29], make_task(learner={"name": "pegasos"}))
    exchange(nodes, range(10))
    for now in range(10, 70):
        exchange(nodes, [now])
        assert not any(node.overlay.is_alone for node in nodes)


def test_a_peer_that_is_on_its_own_list_finds_out():
    nodes = graph([[0, 1], [0, 1]])
    exchange(nodes, range(20))
    assert [node.overlay.peers() for node in nodes] == [[at(1)], [at(0)]]


def test_a_peer_that_its_neighbour_does_not_join_is_told_to_check_that():
    nodes = graph([[1], []])
    exchange(nodes, range(12))
    assert "at each neighbour" in diagnose(nodes[0], lambda place: True).problem


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
def test_masked_messages_never_go_to_one_neighbour_twice_in_a_row(learner):
    """From three in a row, that neighbour could solve for the masks and so for the record."""
    [node] = graph([[1, 2]], make_task(learner={"name": learner}))
    targets = [node.overlay.begin_cycle(0, False).target for _ in range(50)]
    assert any(a == b for a, b in pairwise(targets)) == (learner == "pegasos")
