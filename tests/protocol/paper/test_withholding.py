"""Whose records the paper's learners give away when peers join, and when a swarm is born."""

import numpy as np
import pytest

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.protocol.paper.trainer import Withholding
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import (
    at,
    crowd,
    everyone,
    exchange,
    joiners,
    make_node,
    make_task,
    model_age,
    people,
)

PEGASOS = {"name": "pegasos"}
TASK = make_task(learner=PEGASOS)


def exposed(sent, records):
    """The peers whose record a model showed: as the direction of its weights."""
    found = set()
    for source, message in sent:
        for model in [message.slices[0]] if message.slices else ():
            for number, record in enumerate(records):
                x, weights = np.array([*record["features"].values()]), model.weights.ravel()
                shown = weights * x[0] / weights[0]
                if source == at(number) and np.allclose(shown, x, rtol=1e-6):
                    found.add(number)
    return found


def test_at_birth_one_record_shows_and_a_later_joiners_does_not():
    records = people(12)
    nodes = joiners(records[:10], TASK)
    assert len(exposed(exchange(nodes, range(20)), records)) == 1
    nodes += joiners(records[10:], TASK, first=10)
    assert not exposed(exchange(nodes, range(20, 30)), records) & {10, 11}
    assert all(node.trainer.withholding.has_merged for node in nodes)


def test_a_joiner_that_gets_no_answer_never_sends_its_model_but_predicts():
    [node] = joiners(people(1), TASK, first=1)
    sent = [datagram for now in range(300) for _, datagram in node.tick(now)]
    assert len(sent) == 300
    assert not any(datagram[150:-100].strip(b"\0") for datagram in sent)
    assert node.trainer.withholding.withheld.all()
    assert node.trainer.predictor().age == 1


def test_forgetting_resets_the_slices_that_were_never_merged():
    task = make_task(
        features=[{"name": "x", "kind": "vector", "size": 1600}],
        datagrams_per_cycle=1,
        learner=PEGASOS,
    )
    records = [{"features": [n + 1.5] * 1600, "label": "large"} for n in range(2)]
    seed, joiner = joiners(records, task)
    seed.trainer.go_first()
    exchange([seed, joiner], [0])
    before = Checkpoint.of(joiner)
    after = before.unlearned(joiner.compiled)
    assert before.withheld == after.withheld == [False, True, True, True]
    assert [bool(model.age) for model in before.freshest] == [True] * 4
    latest = after.freshest + [kept[-1] for kept in after.cache]
    assert [bool(model.age) for model in latest] == [1, 0, 0, 0] * 2


def test_the_peer_with_the_most_records_is_likely_to_go_first():
    records = people(5)
    nodes = [
        make_node(0, TASK, people(2000, seed=1), is_new=True),
        *joiners(records[1:], TASK, first=1),
    ]
    assert not exposed(exchange(nodes, range(20)), records)
    assert all(node.trainer.withholding.has_merged for node in nodes)


def test_a_swarm_is_born_even_if_its_leader_dies_first():
    nodes = [*joiners(people(3), TASK), make_node(3, TASK, people(2000), knows=[0], is_new=True)]
    exchange(nodes, range(2))
    exchange(nodes[:3], range(2, 40))
    assert all(node.trainer.withholding.has_merged for node in nodes[:3])


def test_few_go_first_in_a_large_swarm_that_starts_at_once(monkeypatch):
    simulation, first, wait = (
        ArraySimulation(crowd(1000, learner=PEGASOS), Experiment(None, bootstrap="seed")),
        [],
        Withholding.wait,
    )

    def watched(withholding, rows, ahead):
        wait(withholding, rows, ahead)
        first.extend(rows[~withholding.is_waiting(rows)])

    monkeypatch.setattr(Withholding, "wait", watched)
    simulation.run_until(20)
    print(len(first), "went first")
    assert everyone(simulation).withholding.has_merged.all()
    assert 0 < len(first) < 40


@pytest.mark.parametrize("engine", [ArraySimulation, NodeSimulation])
def test_a_simulated_peer_that_is_cut_off_trains_alone_as_a_daemon_does(engine):
    daemon = make_node(0, TASK, people(20), is_new=True)
    exchange([daemon], range(10))
    simulation = engine(
        Dataset(TASK, [people(20)] * 3, []), Experiment(10, drop=1, bootstrap="seed")
    )
    simulation.run_until(10)
    assert everyone(simulation).freshest[0].age.min() >= model_age(daemon) == 10
