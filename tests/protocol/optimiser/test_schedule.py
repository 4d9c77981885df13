"""When a swarm rests, and what wakes it."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.protocol.optimiser import schedule
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from support.datagrams import fields, frame, slice_of
from support.tasks import (
    SHORT,
    TALL,
    answers,
    at,
    crowd,
    everyone,
    exchange,
    joiners,
    make_node,
    people,
)

# A shorter life than the real one, for speed, and a cycle by which it is over.
REST, ASLEEP = 120.0, 280
RECORDS = people(12)


@pytest.fixture(scope="module")
def rested():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "REST", REST)
        exchange(nodes := joiners(RECORDS, each=4), range(ASLEEP))
    return nodes


@pytest.fixture
def nodes(rested, monkeypatch):
    monkeypatch.setattr(schedule, "REST", REST)
    return copy.deepcopy(rested, {id(node.compiled): node.compiled for node in rested})


def steps(nodes):
    return np.array([node.trainer.steps.item() for node in nodes])


def examples(node, records):
    return [*map(node.compiled.encoder.example, records)]


def test_a_settled_swarm_rests_and_its_messages_hold_nothing_new(nodes):
    before = steps(nodes)
    assert {node.trainer.sharing for node in nodes} == {"resting"}
    assert REST / 2 < before.min() <= before.max() <= REST
    for node in nodes:
        node.trainer.rouse(node.row)
    sent = [message.slices[0] for _, message in exchange(nodes, range(ASLEEP, ASLEEP + 15))]
    np.testing.assert_array_equal(steps(nodes), before)
    assert not any(share.weights[1].any() for share in sent)
    np.testing.assert_allclose(sent[-1].weights, sent[-2].weights, atol=1e-3)
    assert [answers(node, SHORT, TALL) for node in nodes] == [["small", "large"]] * 3


@pytest.mark.parametrize("held", [5, 4, 3], ids=["new", "changed", "forgotten"])
def test_one_peers_record_wakes_everyone_for_its_share_of_the_steps(nodes, held):
    before, first = steps(nodes), nodes[0]
    first.trainer.set_examples(examples(first, people(held, seed=1)), changed=1)
    assert first.trainer.sharing == "learning"
    exchange(nodes, range(ASLEEP, ASLEEP + 150))
    assert (steps(nodes) - before)[1:] == pytest.approx((REST - schedule.YOUNG) / 12, rel=0.5)
    assert {node.trainer.sharing for node in nodes} == {"resting"}


def test_a_restart_does_not(nodes):
    before, compiled = steps(nodes), nodes[1].compiled
    stored = Checkpoint.unpack(Checkpoint.of(nodes[1]).pack(), compiled)
    nodes[1] = again = make_node(77, now=ASLEEP, is_new=True)
    stored.restore(again, ASLEEP)
    again.trainer.set_examples(examples(again, RECORDS[1::3]), changed=0)
    assert answers(again, SHORT, TALL) == ["small", "large"]
    exchange(nodes, range(ASLEEP, ASLEEP + 30))
    assert again.counters.received > 10
    np.testing.assert_array_equal(steps(nodes), before)


def test_a_newcomer_without_records_gets_the_model_and_wakes_nobody(nodes):
    before, newcomer = steps(nodes), make_node(3, knows=[0], now=ASLEEP, is_new=True)
    exchange([*nodes, newcomer], range(ASLEEP, ASLEEP + 10))
    assert answers(newcomer, SHORT, TALL) == ["small", "large"]
    np.testing.assert_array_equal(steps(nodes), before)


def test_a_resting_swarm_follows_labels_that_flip(nodes):
    for number, node in enumerate(nodes):
        held = examples(node, RECORDS[number::3])
        node.trainer.set_examples([replace(each, label=1 - each.label) for each in held])
    exchange(nodes, range(ASLEEP, ASLEEP + 50))
    assert [answers(node, SHORT, TALL) for node in nodes] == [["large", "small"]] * 3


def test_a_record_takes_no_more_steps_however_long_others_keep_its_peer_awake(monkeypatch):
    monkeypatch.setattr(schedule, "MOST_STEPS", 20)
    node, young = make_node(records=people(1)), (0.1, 0.1, 0, 0, 0, 0)

    def velocities(cycles):
        for now in cycles:
            model = slice_of(50 + now, young, 5, 40, loss=now / 100)
            body = fields(serial=now, stamp=1000 * now, slices=[model])
            node.receive(now, frame(body), at(1))
            yield abs(exchange([node], [now])[0][1].slices[0].weights[1]).max()

    sizes = [*velocities(range(40))]
    assert min(sizes[:20]) > 1e-3 > 1e-6 > sizes[-1]
    assert (node.trainer.steps, node.trainer.sharing) == (20, "resting")
    node.trainer.set_examples(examples(node, people(1, seed=1)))
    assert min(velocities(range(40, 45))) > 1e-3


def test_a_peer_that_hears_nothing_soon_stops_stepping():
    node = make_node(records=people(1), knows=[1, 2])
    exchange([node], range(15))
    assert node.trainer.steps == 4


@pytest.mark.system
@pytest.mark.parametrize("topology", [None, "ring"])
def test_with_the_real_schedule_a_swarm_rests_also_among_fixed_neighbours(topology):
    experiment = Experiment(None, topology=topology and make_topology(topology, 12, 0))
    simulation = ArraySimulation(crowd(12), experiment)
    simulation.run_until(850)
    trainers = everyone(simulation)
    print(trainers.steps.round(), trainers.maturity.round())
    assert not schedule.activity(trainers.maturity).any()
    assert trainers.steps.max() < 1.1 * schedule.REST


def test_after_labels_flip_the_probabilities_recover_about_as_fast_as_the_error():
    curve = simulate(crowd(40), Experiment(150, flip_labels_at=100))["curve"]
    after = [point for point in curve if point["cycle"] > 100]
    print([(p["cycle"], p["error"], round(p["log_loss"], 3)) for p in after])
    assert after[0]["error"] > 0.9
    assert all(point["log_loss"] < np.log(2) for point in after if point["error"] < 0.05)
    assert after[-1]["error"] < 0.05
    assert after[-1]["log_loss"] < 0.15
