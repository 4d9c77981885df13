"""Peers that hear only replies, or nothing, and what they say of it."""

import pytest

from gossip_learning.peer.monitor import diagnose
from gossip_learning.protocol.overlay.reach import SILENT_CYCLES
from support.datagrams import fields, frame
from support.tasks import at, estimates, exchange, joiners, make_node, make_task, model_age, people

LEARNERS = pytest.mark.parametrize("learner", ["pegasos", "auto"])


def swarm(size=4, learner="pegasos", each=1):
    return joiners(people(size * each), make_task(learner={"name": learner}), each=each)


def firewalled(*numbers):
    return lambda source, target, is_reply: not is_reply and target in map(at, numbers)


def is_listed(number, nodes):
    return any(at(number) in node.overlay.view.addresses() for node in nodes)


@LEARNERS
def test_a_peer_behind_a_firewall_learns_from_replies_and_returns_when_that_opens(learner):
    nodes = swarm(learner=learner, each=3)
    exchange(nodes, range(100), firewalled(3))
    assert model_age(nodes[3]) > 0.8 * model_age(nodes[0]) > 50
    assert not is_listed(3, nodes)
    assert "firewall" in diagnose(nodes[3], lambda place: True).problem
    assert "NAT" in diagnose(nodes[3], lambda place: False).problem
    exchange(nodes, range(100, 280))
    assert is_listed(3, nodes)
    assert [diagnose(node, lambda place: True) for node in nodes] == [(True, None)] * 4
    assert sum(bool(message.wanted) for _, message in exchange(nodes, range(280, 300))) == 0


def test_the_only_reachable_peer_does_not_think_itself_alone():
    nodes = swarm(learner="auto", each=3)
    exchange(nodes, range(100), firewalled(1, 2, 3))
    assert not nodes[0].overlay.view
    assert [estimates(node)[:2] for node in nodes] == [(4, 12)] * 4
    assert min(model_age(node) for node in nodes) > 70


@pytest.mark.parametrize(
    ("size", "late", "learner", "each"),
    [(5, 25, "pegasos", 1), (26, 0, "pegasos", 1), (5, 25, "auto", 3)],
)
def test_a_swarm_is_born_through_a_seed_without_records_that_alone_can_be_reached(
    size, late, learner, each
):
    nodes = swarm(size, learner, each)
    nodes[0].trainer.set_examples([])
    exchange(nodes, range(late), lambda *_: True)
    exchange(nodes, range(late, 200), firewalled(*range(1, size)))
    assert min(model_age(node) for node in nodes) > 50
    assert len(nodes[0].overlay.view) <= 2


@LEARNERS
def test_a_deaf_peer_stops_pushing_its_model_leaves_the_views_and_comes_back(learner):
    nodes = swarm(learner=learner, each=3)
    exchange(nodes, range(30))
    sent = exchange(nodes, range(30, 130), lambda source, target, is_reply: target == at(3))
    assert sum(bool(message.slices) for source, message in sent if source == at(3)) <= SILENT_CYCLES
    assert not is_listed(3, nodes)
    assert "blocks inbound UDP" in diagnose(nodes[3], lambda place: True).problem
    exchange(nodes, range(130, 140))
    assert is_listed(3, nodes)
    assert model_age(nodes[3]) > model_age(nodes[0]) - 10


@LEARNERS
def test_a_swarm_in_which_all_had_hidden_recovers_from_the_outage(learner):
    nodes = swarm(learner=learner, each=3)
    exchange(nodes, range(30))
    exchange(nodes, range(30, 130), lambda *_: True)
    assert all(node.overlay.reach.is_hidden for node in nodes)
    age = model_age(nodes[0])
    exchange(nodes, range(130, 170))
    assert [len(node.overlay.view) for node in nodes] == [3] * 4
    assert min(model_age(node) for node in nodes) > age + 20


@pytest.mark.parametrize("wanted", [[0, 1], [0, 1 << 40], [1, 1], [0, -1], "all"])
def test_only_a_padded_request_for_real_slices_gets_a_model(wanted):
    node = make_node()
    node.receive(0, frame(fields(sender=8)), at(2))
    sizes = []
    for serial, padding in enumerate((b"", bytes(300))):
        request = frame(fields(serial=serial, slices=[], v4=b"", padding=padding, wanted=wanted))
        sizes += [len(reply) for _, reply in node.receive(0, request, at(1))]
        assert all(size <= len(request) for size in sizes)
    assert sum(size > 80 for size in sizes) == (wanted == [0, 1])
