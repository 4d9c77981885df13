"""Whole simulated swarms with faulty or unreachable members, on made-up data."""

import functools

import numpy as np
import pytest

from gossip_learning.protocol.optimiser.gate import Gate
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment, Faulty
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, make_task, measured, ring

pytestmark = pytest.mark.system

CYCLES = 40


@functools.cache
def made_up(peers=120, positive=0.5, seed=0):
    """Ten columns, of which the last has a long tail."""
    rng = np.random.default_rng(seed)
    labels = rng.random(peers + 1000) < positive
    x = rng.normal(size=(len(labels), 10)) + labels[:, None] * np.linspace(0, 1.6, 10)
    x[:, -1] = np.exp(x[:, -1])
    rows = [{"features": a, "label": b} for a, b in zip(x.tolist(), labels.tolist(), strict=True)]
    task = make_task(
        features=[{"name": str(n)} for n in range(10)], label={"classes": [False, True]}
    )
    return measured(Dataset(task, [[row] for row in rows[:peers]], rows[peers:]))


def admits_all(gate, rows, measures):
    return measures[0] >= 0


def excess(**settings):
    result = simulate(made_up(), Experiment(CYCLES, **settings))
    return result["curve"][-1]["error"] - result["baseline_error"], result


@pytest.mark.parametrize(
    ("faulty", "start", "reason"),
    [
        (Faulty(0.2, "noise"), 0, "implausible"),
        (Faulty(0.2, "negated"), 20, "implausible"),
        (Faulty(0.001, "flood"), 0, "flooding"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_faulty_members_do_not_spoil_the_swarm(faulty, start, reason):
    gap, result = excess(faulty=faulty, faulty_from=start)
    assert gap < 0.02
    assert result["rejected"][reason] > 400


def test_nor_do_members_whose_records_are_in_the_wrong_units():
    assert excess(faulty=Faulty(0.2, "scaling"))[0] < 0.02


@pytest.mark.parametrize("kind", ["noise", "negated", "boosted"])
def test_nor_do_they_spoil_a_hidden_layer(kind):
    dataset = dataset_of(make_task(learner={"name": "mlp"}), ring(700), held_out=500)
    result = simulate(dataset, Experiment(80, faulty=Faulty(0.2, kind), faulty_from=30))
    assert result["curve"][-1]["error"] < 0.1
    # A negated network lies so near that it is passed over without blame.
    assert kind == "negated" or result["rejected"]["implausible"] > 1500


@pytest.mark.parametrize("kind", ["noise", "boosted"])
def test_without_the_gate_they_would(kind, monkeypatch):
    monkeypatch.setattr(Gate, "admits", admits_all)
    assert excess(faulty=Faulty(0.2, kind))[0] > 0.1


@pytest.mark.parametrize("kind", ["frozen", "labels", "colluding", "boasting"])
def test_the_subtler_kinds_do_harm_where_they_are_most_of_a_swarm(kind):
    experiment = Experiment(10, faulty=Faulty(0.8, kind))
    assert simulate(made_up(), experiment)["curve"][-1]["error"] > made_up().baseline_error + 0.05


@pytest.mark.accuracy
def test_the_gate_costs_a_class_of_one_in_fifty_nothing(monkeypatch):
    def final():
        runs = (simulate(made_up(1000, 0.02, s), Experiment(200, seed=s)) for s in range(3))
        return np.mean(
            [[r["curve"][-1][key] for key in ("error", "log_loss")] for r in runs], axis=0
        )

    guarded = final()
    monkeypatch.setattr(Gate, "admits", admits_all)
    error, log_loss = final()
    print(f"error and log loss: {guarded}, without the gate {error}, {log_loss}")
    assert guarded[0] <= error + 0.003
    assert guarded[1] <= 1.05 * log_loss


def test_a_mostly_unreachable_swarm_learns_and_lists_only_the_others():
    result = simulate(made_up(), Experiment(2 * CYCLES, unreachable=0.8))
    assert result["curve"][-1]["error"] < result["baseline_error"] + 0.02
    assert result["views"]["known"] < 0.4 * result["peers"]
