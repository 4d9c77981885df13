"""What members can learn of each other's records. Each test prints its figures for security.md."""

import numpy as np
import pytest

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.matrix import rows_of
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Experiment, Growth
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from support.public_data import SETS, data, result_of
from support.tasks import everyone, exchange, make_node

pytestmark = pytest.mark.timeout(3600)

# With the cycles for which the listener listens.
AUDITED = {
    "breast-cancer": (["breast-cancer"], ["--test-rows", 150], 20_000),
    "spambase": (SETS["spambase"], ["--peers", 600], 20_000),
    "pendigits": (SETS["pendigits"], ["--peers", 600], 20_000),
    "ames": (["tables/ames.csv.gz"], ["--label", "Sale_Price", "--peers", 600], 2000),
    "reuters": (SETS["reuters"], ["--peers", 400], 2000),
}


def audit(name, cycles, *options):
    files, shape, _ = AUDITED[name]
    found = result_of("simulate", *data(*files), *shape, "--cycles", cycles, "--audit", *options)
    print("\n", name, cycles, *options, found["audit"])
    return found["audit"]


@pytest.mark.accuracy
@pytest.mark.slow
@pytest.mark.parametrize("name", AUDITED)
def test_a_default_swarm_hides_its_records(name):
    found = audit(name, AUDITED[name][2])
    assert found["exposed"] <= 0.0001
    assert found["picked"] <= 0.01
    assert found["picked_at_start"] <= 0.02
    assert found["picked_by_listener"] <= 0.02


@pytest.mark.accuracy
@pytest.mark.parametrize("name", AUDITED)
def test_without_masks_the_audit_finds_them(name):
    found = audit(name, 30, "--setting", "mask=0")
    assert found["exposed"] > 0.02
    assert found["picked"] > 0.1


def likeness(compiled, parameters, record):
    """The absolute cosine between a model's weights and a record."""
    x = compiled.layout.units.values(rows_of(compiled, [record]).dense)[0]
    [weights] = compiled.layout.by_column([parameters])
    return abs(weights @ x) / (np.linalg.norm(weights) * np.linalg.norm(x) + 1e-30)


@pytest.mark.accuracy
def test_a_member_that_is_a_peers_only_partner_gets_its_record_by_claiming_a_crowd():
    dataset = load(DataOptions("breast-cancer"))

    def likenesses(record, claimed):
        peer = make_node(0, dataset.task, [record], knows=[1], is_new=True)
        member = make_node(1, dataset.task, knows=[0], is_new=True)
        member.trainer.census.set_records(member.row, claimed)
        for cycles in (range(10), range(10, 30), range(30, 100)):
            exchange([peer, member], cycles)
            yield likeness(peer.compiled, member.trainer.holding.position[0], record)

    lied, honest = (
        np.median([[*likenesses(record, claimed)] for record in dataset.train[:20]], axis=0)
        for claimed in (9, 0)
    )
    print("\ncosine after 10, 30 and 100 cycles:", lied.round(2), "and with no lie:", honest)
    assert lied[-1] > 0.9
    assert not honest.any()


@pytest.mark.accuracy
def test_how_much_a_rested_model_shows_of_the_one_record_that_joins_it():
    def measured(seed, peers=100):
        dataset = load(DataOptions("breast-cancer", peers=peers, seed=seed))
        simulation = ArraySimulation(dataset, Experiment(900, grow=Growth(peers - 1, 700)))
        models = []
        for cycle in range(1, 901):
            simulation.run_until(cycle)
            if cycle in (699, 900):
                models.append(everyone(simulation).holding.position[0].copy())
            simulation.population.after_cycle(cycle)
        compiled, change = CompiledTask(dataset.task), models[1] - models[0]
        return [likeness(compiled, change, record) for [record] in dataset.shares]

    found = np.array([measured(seed) for seed in range(10)])
    picked = (found.argmax(axis=1) == found.shape[1] - 1).mean()
    print("\ncosines:", found[:, -1].round(2), "picked:", picked)
    assert np.median(found[:, -1]) < 0.9
