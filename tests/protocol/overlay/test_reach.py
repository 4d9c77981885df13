"""Peers that hear only replies, or nothing, and what they say of it."""

import pytest

from gossip_learning.peer.diagnosis import diagnose
from gossip_learning.protocol.overlay.reach import SILENT_CYCLES
from support.datagrams import fields, frame
from support.tasks import at, estimates, exchange, joiners, make_node, make_task, people


def swarm(size=4, learner="pegasos"):
    return joiners(people(size), make_task(learner={"name": learner}))


def firewalled(*numbers):
    return lambda source, target, is_reply: not is_reply and target in map(at, numbers)


def is_listed(number, nodes):
    return any(at(number) in node.overlay.view.addresses() for node in nodes)


def test_a_peer_behind_a_firewall_learns_from_replies_and_returns_when_that_opens():
    nodes = swarm()
    exchange(nodes, range(100), firewalled(3))
    assert nodes[3].trainer.age > 0.8 * nodes[0].trainer.age > 50
    assert not is_listed(3, nodes)
    assert "firewall" in diagnose(nodes[3], lambda place: True).problem
    assert "NAT" in diagnose(nodes[3], lambda place: False).problem
    exchange(nodes, range(100, 280))
    assert is_listed(3, nodes)
    assert [diagnose(node, lambda place: True) for node in nodes] == [(True, None)] * 4
    assert sum(bool(message.wanted) for _, message in exchange(nodes, range(280, 300))) == 0


def test_the_only_reachable_peer_does_not_think_itself_alone():
    nodes = swarm(learner="auto")
    exchange(nodes, range(100), firewalled(1, 2, 3))
    assert not nodes[0].overlay.view
    assert [estimates(node)[:2] for node in nodes] == [(4, 4)] * 4
    assert min(node.trainer.age for node in nodes) > 70


@pytest.mark.parametrize(("size", "late"), [(5, 25), (26, 0)])
def test_a_swarm_is_born_through_a_seed_without_records_that_alone_can_be_reached(size, late):
    nodes = swarm(size)
    nodes[0].trainer.set_examples([])
    exchange(nodes, range(late), lambda *_: True)
    exchange(nodes, range(late, 200), firewalled(*range(1, size)))
    assert min(node.trainer.age for node in nodes) > 50
    assert len(nodes[0].overlay.view) <= 2


def test_a_deaf_peer_stops_pushing_its_model_leaves_the_views_and_comes_back():
    nodes = swarm()
    exchange(nodes, range(30))
    sent = exchange(nodes, range(30, 130), lambda source, target, is_reply: target == at(3))
    assert sum(bool(message.slices) for source, message in sent if source == at(3)) <= SILENT_CYCLES
    assert not is_listed(3, nodes)
    assert "blocks inbound UDP" in diagnose(nodes[3], lambda place: True).problem
    exchange(nodes, range(130, 140))
    assert is_listed(3, nodes)
    assert nodes[3].trainer.age > nodes[0].trainer.age - 10


def test_a_swarm_in_which_all_had_hidden_recovers_from_the_outage():
    nodes = swarm()
    exchange(nodes, range(30))
    exchange(nodes, range(30, 130), lambda *_: True)
    assert all(node.overlay.reach.is_hidden for node in nodes)
    age = nodes[0].trainer.age
    exchange(nodes, range(130, 170))
    assert [len(node.overlay.view) for node in nodes] == [3] * 4
    assert min(node.trainer.age for node in nodes) > age + 20


@pytest.mark.parametrize("wanted", [[0, 1], [0, 1 << 40], [1, 1], [0, -1], "all"])
def test_only_a_padded_request_for_real_slices_gets_a_model(wanted):
    node = make_node(records=people(1))
    node.trainer.train_alone()
    sizes = []
    for serial, padding in enumerate((b"", bytes(300))):
        request = frame([*fields(serial=serial, slices=[], v4=b""), padding, b"", wanted])
        sizes += [len(reply) for _, reply in node.receive(0, request, at(1))]
        assert all(size <= len(request) for size in sizes)
    assert sum(size > 80 for size in sizes) == (wanted == [0, 1])
