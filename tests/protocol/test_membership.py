"""NewsCast, joining, healing, and replays."""

import statistics
from collections import Counter

import pytest

from gossip_learning.protocol.wire import address, freshness
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import Simulation
from support.datagrams import fields, frame
from support.tasks import ages_in_view, at, crowd, make_node


def swarm(peers, **settings):
    return Simulation(crowd(peers, learner={"name": "pegasos"}), Experiment(None, **settings))


def in_degrees(simulation):
    alive = (node for n, node in enumerate(simulation.nodes) if n not in simulation.killed)
    return Counter(peer for node in alive for peer in node.membership.view.addresses())


def crossing_share(simulation):
    side = {peer: n % 2 for n, peer in enumerate(simulation.addresses)}
    views = [node.membership.view.addresses() for node in simulation.nodes]
    return statistics.fmean(side[peer] != n % 2 for n, view in enumerate(views) for peer in view)


def test_a_thousand_peers_from_one_seed_mix_well_and_outlive_it():
    simulation = swarm(1000, bootstrap="seed")
    simulation.run_until(50)
    degrees = in_degrees(simulation)
    assert len(degrees) >= 990
    assert max(degrees.values()) <= 100
    assert sum(node.counters.sent for node in simulation.nodes) < 1000 * 55
    simulation.killed.update(range(100))
    age = simulation.nodes[-1].trainer.age
    simulation.run_until(80)
    assert set(in_degrees(simulation)) == set(simulation.addresses[100:])
    assert simulation.nodes[-1].trainer.age > age + 20


def test_a_small_swarm_settles_to_one_datagram_a_cycle_and_forgets_its_dead():
    simulation = swarm(6, bootstrap="seed")
    simulation.run_until(200)
    sent = sum(node.counters.sent for node in simulation.nodes)
    simulation.run_until(400)
    assert sum(node.counters.sent for node in simulation.nodes) - sent < 6 * 200 * 1.02
    simulation.killed.add(0)
    simulation.run_until(460)
    assert set(in_degrees(simulation)) == set(simulation.addresses[1:])


@pytest.mark.parametrize("peers", [10, 120])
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
    joiner.membership.contacts.seeds = [at(0)]
    [(_, request)] = joiner.tick(0)
    [(_, reply)] = seed.receive(0, request, at(1))
    assert not joiner.receive(0, reply, at(0))
    assert len(reply) <= len(request)
    assert len(joiner.membership.view) == 20
    tiny = frame(fields(kind=1, slices=[], v4=b""))
    assert all(len(reply) <= len(tiny) for _, reply in seed.receive(0, tiny, at(1)))


def test_a_peer_that_is_its_own_seed_finds_out():
    node = make_node()
    node.membership.contacts.seeds = [at(0)]
    node.receive(0, node.tick(0)[0][1], at(0))
    assert (node.tick(1), node.counters.received, len(node.membership.view)) == ((), 0, 0)


def test_a_peer_is_known_by_its_advertised_address_and_answered_at_its_source():
    seed, hidden = make_node(0), make_node(1, advertise=at(77), knows=[0])
    [(target, _)] = seed.receive(0, hidden.tick(0)[0][1], at(1))
    assert (target, seed.membership.view.addresses()) == (at(1), [at(77)])


def test_another_hosts_loopback_addresses_are_not_adopted():
    node, remote = make_node(), address.pack("198.51.100.7", 7470)
    node.receive(0, frame(fields()), remote)
    assert node.membership.view.addresses() == [remote]


def test_replays_neither_train_a_model_nor_keep_a_dead_peer_alive():
    sender, first, late = make_node(1, knows=[0]), make_node(0), make_node(2)
    [(_, datagram)] = sender.tick(0)
    for second in range(200):
        first.receive(second, datagram, at(1))
        first.tick(second)
    assert (first.counters.received, first.trainer.revision) == (1, 1)
    assert set(first.counters.rejected) == {"replayed", "stale"}
    assert not first.membership.view
    late.receive(45, datagram, at(1))
    assert ages_in_view(late, 45_000) == [(at(1), 45_000)]


def test_a_stale_request_is_answered_without_expired_peers_and_changes_nothing():
    node, asker = make_node(knows=[2, 3]), make_node(1)
    [(_, reply)] = node.receive(100, frame(fields(kind=1)), at(1))
    asker.receive(0, reply, at(0))
    assert node.counters.rejected == {"stale": 1}
    assert node.membership.view.addresses() == [at(2), at(3)]
    assert asker.membership.view.addresses() == [at(0)]


def test_a_flood_cannot_push_a_datagram_out_of_the_replay_memory(monkeypatch):
    monkeypatch.setattr(freshness, "MAX_REMEMBERED", 10)
    node = make_node()
    for serial in range(50):
        node.receive(serial / 100, frame(fields(serial=serial, stamp=serial * 10)), at(1))
    node.receive(0.5, frame(fields(serial=3, stamp=30)), at(1))
    assert node.counters.rejected == {"stale": 1}


@pytest.mark.parametrize("offset", [-1e9, 1e9])
def test_clocks_need_not_agree(offset):
    clocks = [1.7e9, 1.7e9 + offset]
    nodes = [make_node(n, now=clock) for n, clock in enumerate(clocks)]
    nodes[1].membership.contacts.seeds = [at(0)]
    for second in range(10):
        for me, other in ((1, 0), (0, 1)):
            for _, datagram in nodes[me].tick(clocks[me] + second):
                for _, reply in nodes[other].receive(clocks[other] + second, datagram, at(me)):
                    nodes[me].receive(clocks[me] + second, reply, at(other))
    assert all(node.counters.received >= 9 and node.membership.view for node in nodes)
