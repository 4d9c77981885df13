"""A settled swarm stops sending its model, and still serves newcomers, sleepers and new records."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.overlay.view import VIEW_SIZE
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.keys import SEALING_SIZE
from gossip_learning.testbed.experiment.settings import Experiment, Faulty
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import (
    SHORT,
    TALL,
    answers,
    crowd,
    dataset_of,
    errors,
    estimates,
    everyone,
    exchange,
    joiners,
    make_node,
    make_task,
    people,
)

# A shorter life than the real one, for speed, and a cycle by which it is over.
REST, FADE, QUIET = 60.0, 10.0, 130
RECORDS = people(24)
# What a key and the headers of UDP and IPv4 add to a datagram.
HEADERS = SEALING_SIZE - 4 + 28


def shorten(patch):
    patch.setattr(schedule, "REST", REST)
    patch.setattr(schedule, "FADE", FADE)


@pytest.fixture(autouse=True)
def short_life(monkeypatch):
    shorten(monkeypatch)


@pytest.fixture(scope="module")
def settled():
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        exchange(nodes := joiners(RECORDS, each=6), range(QUIET))
    return nodes


@pytest.fixture
def nodes(settled):
    return copy.deepcopy(settled, {id(node.compiled): node.compiled for node in settled})


def positions(nodes):
    return np.array([node.trainer.holding.position[0] for node in nodes])


def flip_labels(node, records):
    held = map(node.compiled.encoder.example, records)
    node.trainer.set_examples([replace(each, label=1 - each.label) for each in held])


def run(simulation, cycles):
    """Returns the bytes of a peer's cycle, with headers."""
    totals = []
    for cycle in (cycles.start, cycles.stop):
        simulation.run_until(cycle)
        totals.append(simulation.sample(cycle).totals)
    sent = totals[1] - totals[0]
    return (sent["sent_bytes"] + HEADERS * sent["sent"]) / len(cycles) / totals[0]["peers"]


@pytest.mark.parametrize("engine", [ArraySimulation, NodeSimulation])
@pytest.mark.parametrize("hidden", [None, 400], ids=["small", "in two datagrams"])
def test_a_settled_swarm_sends_under_200_bytes_a_cycle_and_keeps_its_views(engine, hidden):
    learner = {"name": "mlp", "hidden": hidden // 2} if hidden else {"name": "auto"}
    simulation = engine(crowd(30, learner=learner), Experiment(QUIET + 65))
    assert run(simulation, range(10, 30)) > (1500 if hidden else 300)
    assert 100 < run(simulation, range(QUIET, QUIET + 64)) < 200
    last = simulation.sample(QUIET + 65)
    assert (len(last.in_degrees), last.in_degrees.total()) == (30, 30 * VIEW_SIZE)
    assert np.median(last.estimates, axis=0)[0] == pytest.approx(30, rel=0.5)


def test_a_view_of_long_addresses_is_cut_short(nodes):
    far = [address.pack("::1", 2000 + n) for n in range(VIEW_SIZE)]
    nodes[0].overlay.introduce(far, 1000 * QUIET)
    sizes = [len(sent) for now in range(QUIET, QUIET + 10) for _, sent in nodes[0].tick(now)]
    assert len(sizes) == 5
    assert max(sizes) + HEADERS + 20 < 2 * 175


@pytest.mark.system
@pytest.mark.parametrize("engine", [ArraySimulation, NodeSimulation])
def test_peers_that_cannot_be_reached_stop_asking_for_the_model_until_it_changes(engine):
    dataset = crowd(30, learner={"name": "mlp"})
    simulation = engine(dataset, Experiment(None, unreachable=0.5, flip_labels_at=300))
    assert run(simulation, range(220, 300)) < run(simulation_of(engine, dataset), range(20, 40)) / 3
    before = everyone(simulation).holding.position.copy()
    simulation.population.after_cycle(300)
    simulation.run_until(330)
    assert (abs(everyone(simulation).holding.position - before).max(axis=1) > 0.1).all()


def simulation_of(engine, dataset):
    return engine(dataset, Experiment(None, unreachable=0.5))


def test_a_newcomer_answers_within_three_cycles_and_never_takes_itself_for_hidden(nodes):
    nodes.append(newcomer := make_node(4, knows=[0], now=QUIET, is_new=True))
    newcomer.expect_company()
    exchange(nodes, range(QUIET, QUIET + 3))
    assert answers(newcomer, SHORT, TALL) == ["small", "large"]
    for now in range(QUIET + 3, QUIET + 60):
        exchange(nodes, [now])
        assert not newcomer.overlay.is_hidden
    assert all(node.trainer.quiet for node in nodes)
    assert estimates(newcomer)[:2] == (5, 24)
    voters = newcomer.trainer.cache.snapshots()[0].weights
    np.testing.assert_allclose(voters, positions(nodes[:1] * len(voters)), atol=0.01)


@pytest.mark.system
@pytest.mark.parametrize("topology", [None, "ring"])
def test_one_changed_record_reaches_every_peer_which_then_goes_quiet_again(topology):
    peers = 12 if topology else 200
    topology = topology and make_topology(topology, peers, 0)
    simulation = ArraySimulation(dataset := crowd(peers), Experiment(None, topology=topology))
    simulation.run_until(2 * QUIET)
    trainers, compiled = everyone(simulation), simulation.population.compiled
    before = trainers.age(trainers.everyone)
    shares = [[*map(compiled.encoder.example, held)] for held in dataset.shares]
    trainers.set_shares(shares, (trainers.everyone == 0) * 1)
    simulation.run_until(3 * QUIET)
    after = trainers.age(trainers.everyone)
    assert after.min() == after.max() > before.max()
    assert (trainers.quiet > 0).mean() > 0.9


def test_a_peer_that_slept_through_a_change_catches_up(nodes):
    sleeper = nodes.pop()
    for number, node in enumerate(nodes):
        flip_labels(node, RECORDS[number::4])
    exchange(nodes, range(QUIET, 3 * QUIET))
    assert all(node.trainer.age(node.row) > sleeper.trainer.quiet > 0 for node in nodes)
    assert answers(sleeper, SHORT, TALL) == ["small", "large"]
    exchange([*nodes, sleeper], range(3 * QUIET, 3 * QUIET + 10))
    assert answers(sleeper, SHORT, TALL) == ["large", "small"]


def test_halves_that_differ_though_their_ages_agree_end_with_one_model(nodes):
    for node in nodes[:2]:
        held = node.trainer.holding
        held.own.weights *= 1.3
        held.heard.weights *= 1.3
        held.position *= 1.3
        held.own.loss += 0.01
    apart = np.ptp(positions(nodes), axis=0).max()
    exchange(nodes, range(QUIET, QUIET + 200))
    assert np.ptp(positions(nodes), axis=0).max() < apart / 10


@pytest.mark.system
@pytest.mark.parametrize("kind", ["noise", "boosted"])
def test_liars_capture_nobody_although_only_they_still_send_models(kind):
    dataset = dataset_of(make_task(), people(160))
    experiment = Experiment(400, faulty=Faulty(0.2, kind), faulty_from=QUIET)
    result = simulate(dataset, experiment)
    assert result["rejected"]["implausible"] > 1000
    assert errors(result)[400] < 0.02
