"""NewsCast, joining and healing."""

import statistics
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from gossip_learning.protocol.wire import address
from gossip_learning.testbed.experiment.churn import Trace
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.datagrams import fields, frame
from support.tasks import at, crowd, make_node, make_task, model_age


def swarm(peers, **settings):
    return NodeSimulation(crowd(peers, learner={"name": "pegasos"}), Experiment(None, **settings))


def dying(peers, dead, cycle):
    ends = np.where(np.arange(peers) < dead, cycle, np.inf)
    return Trace(np.arange(peers), np.zeros(peers), ends)


def in_degrees(nodes):
    return Counter(peer for node in nodes for peer in node.overlay.view.addresses())


def crossing_share(simulation):
    side = {peer: n % 2 for n, peer in enumerate(simulation.addresses)}
    views = [node.overlay.view.addresses() for node in simulation.nodes]
    return statistics.fmean(side[peer] != n % 2 for n, view in enumerate(views) for peer in view)


@pytest.mark.system
@pytest.mark.slow
def test_a_thousand_peers_from_one_seed_mix_well_and_outlive_it():
    simulation = swarm(1000, bootstrap="seed", churn=dying(1000, 100, 50))
    simulation.run_until(20)
    at_first = sum(node.counters.sent for node in simulation.nodes)
    simulation.run_until(50)
    degrees = in_degrees(simulation.nodes)
    assert len(degrees) >= 990
    assert max(degrees.values()) <= 100
    # A newcomer asks for a model until somebody has one, and so gets about six replies.
    assert at_first < 1000 * (20 + 6.5)
    assert sum(node.counters.sent for node in simulation.nodes) - at_first < 1000 * 30.2
    age = model_age(simulation.nodes[-1])
    simulation.run_until(80)
    assert set(in_degrees(simulation.nodes[100:])) == set(simulation.addresses[100:])
    assert model_age(simulation.nodes[-1]) > age + 20


def test_a_small_swarm_settles_to_one_datagram_a_cycle_and_forgets_its_dead():
    simulation = swarm(6, bootstrap="seed", churn=dying(6, 1, 400))
    simulation.run_until(200)
    sent = sum(node.counters.sent for node in simulation.nodes)
    simulation.run_until(400)
    assert sum(node.counters.sent for node in simulation.nodes) - sent < 6 * 200 * 1.02
    simulation.run_until(460)
    assert set(in_degrees(simulation.nodes[1:])) == set(simulation.addresses[1:])


@pytest.mark.parametrize("peers", [10, pytest.param(120, marks=pytest.mark.system)])
@pytest.mark.parametrize("bootstrap", ["random", "seed"])
def test_halves_that_forgot_each_other_reunite(peers, bootstrap):
    simulation = swarm(peers, bootstrap=bootstrap, partition=(20, 220))
    simulation.run_until(220)
    assert crossing_share(simulation) == 0
    simulation.run_until(290)
    assert crossing_share(simulation) > 0.4


def test_periods_are_jittered_by_a_tenth():
    node, waits = make_node(period=2.0), []
    for _ in range(2000):
        due = node.next_tick
        node.tick(due)
        waits.append(node.next_tick - due)
    assert statistics.fmean(waits) == pytest.approx(2.0, abs=0.02)
    assert statistics.stdev(waits) == pytest.approx(0.2, abs=0.02)


def test_a_reply_holds_the_whole_view_but_is_never_larger_than_its_request():
    seed, joiner = make_node(0, knows=range(2, 22)), make_node(1)
    joiner.overlay.contacts.seeds = [at(0)]
    [(_, request)] = joiner.tick(0)
    [(_, reply)] = seed.receive(0, request, at(1))
    assert not joiner.receive(0, reply, at(0))
    assert len(reply) <= len(request)
    assert len(joiner.overlay.view) == 20
    tiny = frame(fields(kind=1, slices=[], v4=b""))
    assert all(len(reply) <= len(tiny) for _, reply in seed.receive(0, tiny, at(1)))


def test_a_peer_that_is_its_own_seed_finds_out():
    node = make_node()
    node.overlay.contacts.seeds = [at(0)]
    node.receive(0, node.tick(0)[0][1], at(0))
    assert (node.tick(1), node.counters.received, len(node.overlay.view)) == ((), 0, 0)


def test_a_peer_is_known_by_its_advertised_address_and_answered_at_its_source():
    seed, hidden = make_node(0), make_node(1, advertise=at(77), knows=[0])
    [(target, _)] = seed.receive(0, hidden.tick(0)[0][1], at(1))
    assert (target, seed.overlay.view.addresses()) == (at(1), [at(77)])


def test_another_hosts_loopback_addresses_are_not_adopted():
    node, remote = make_node(), address.pack("198.51.100.7", 7470)
    node.receive(0, frame(fields()), remote)
    assert node.overlay.view.addresses() == [remote]


@pytest.mark.parametrize(
    ("learner", "known", "cycle", "chosen"),
    [("auto", 20, 0, 10), ("pegasos", 20, 0, 20), ("auto", 19, 0, 19), ("auto", 20, 11, 20)],
    ids=["auto", "the paper's", "a short view", "a view that may hold the dead"],
)
def test_only_auto_skips_its_freshest_peers_and_only_in_a_lively_view(
    learner, known, cycle, chosen
):
    overlay = make_node(task=make_task(learner={"name": learner})).overlay
    overlay.view.merge([(at(n), n) for n in range(1, known + 1)], 0)
    counts = Counter(overlay.begin_cycle(cycle * 1000, False).target for _ in range(2000))
    # The freshest also stands in for the oldest, where that would be chosen twice in a row.
    targets = {target for target, count in counts.items() if count > 40}
    assert targets == {at(n + 1) for n in range(known - chosen, known)}


@pytest.mark.parametrize("known", [2, 5, 20])
@pytest.mark.parametrize("learner", ["auto", "pegasos"])
def test_masked_messages_never_go_to_one_peer_twice_in_a_row(learner, known):
    task = make_task(learner={"name": learner})
    overlay = make_node(task=task, knows=range(1, known + 1)).overlay
    targets = [overlay.begin_cycle(0, False).target for _ in range(200)]
    assert any(a == b for a, b in pairwise(targets)) == (learner == "pegasos")


def test_a_peer_that_wakes_to_an_empty_view_briefly_calls_several_acquaintances():
    node = make_node(knows=range(1, 21))
    assert len(node.tick(0)) == 1
    calls = [{target for target, _ in node.tick(now)} for now in range(100, 110)]
    assert [*map(len, calls)] == [4] * 5 + [1] * 5
    newcomer = make_node()
    newcomer.overlay.set_seeds([at(1), at(2)])
    assert len(newcomer.tick(0)) == 1
