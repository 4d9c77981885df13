import random
import statistics

import numpy as np
import pytest

from gossip_learning.protocol.learning.linear import NO_COLUMNS, Linear
from gossip_learning.testbed.experiment.evaluation import similarity
from gossip_learning.testbed.experiment.faults import Churn, Presence
from gossip_learning.testbed.experiment.settings import Experiment, checkpoints
from gossip_learning.testbed.paper.baselines import simulate_or_baseline
from gossip_learning.testbed.simulator.nodes import Simulation, simulate
from support.tasks import crowd, dataset_of, errors, make_task


def test_the_curve_has_the_documented_cycles():
    assert checkpoints(1200) == [
        1,
        2,
        3,
        5,
        10,
        15,
        20,
        30,
        50,
        100,
        150,
        200,
        300,
        500,
        1000,
        1200,
    ]


def test_the_same_seed_gives_the_same_curve():
    def curve(seed):
        experiment = Experiment(10, drop=0.2, delay=(0, 2), churn=Churn(), seed=seed)
        return simulate(crowd(50), experiment)["curve"]

    assert curve(1) == curve(1) != curve(2)


def test_every_datagram_is_accounted_for():
    result = simulate(crowd(100), Experiment(30, drop=0.3, duplicate=0.1, corrupt=0.1))
    faults = result["faults"]
    assert faults["dropped"] / result["sent"] == pytest.approx(0.3, abs=0.03)
    arrived = result["sent"] - faults["dropped"] + faults["duplicated"]
    assert arrived - result["received"] - sum(result["rejected"].values()) in (0, 1, 2)
    assert result["rejected"]["replayed"] > 100
    assert errors(result)[30] < 0.02


def test_after_a_flip_the_error_jumps_and_falls_again():
    curve = errors(simulate(crowd(50), Experiment(130, flip_labels_at=30)))
    assert curve[30] < 0.02 < 0.8 < curve[31]
    assert curve[130] < 0.02


def test_churn_keeps_nine_tenths_online_from_the_start():
    rng = random.Random(0)
    peers = [Presence(Churn(), rng) for _ in range(5000)]
    for time in (0, 10, 50, 400):
        assert statistics.fmean(p.is_online(time) for p in peers) == pytest.approx(0.9, abs=0.015)


def test_under_perfect_matching_every_peer_receives_one_model_a_cycle():
    simulation = Simulation(crowd(31), Experiment(10), matching=True)
    simulation.run_until(10)
    assert {node.counters.received for node in simulation.nodes} == {10}


def test_bagging_beats_one_model_and_wb2_catches_up_with_wb1():
    points = np.random.default_rng(0).normal(size=(300, 2)).tolist()
    records = [{"features": x, "label": "large" if x[0] > x[1] else "small"} for x in points]
    dataset = dataset_of(make_task(learner={"name": "pegasos"}), records)
    sequential, wb1, wb2 = (
        errors(simulate_or_baseline(dataset, Experiment(10), name))
        for name in ("sequential", "wb1", "wb2")
    )
    assert wb1[1] < wb2[1]
    assert wb1[10] == wb2[10] < sequential[10] < sequential[1]


def test_similarity_is_the_mean_cosine_of_all_pairs():
    models = [
        Linear(np.array([w]), np.zeros(1), NO_COLUMNS, NO_COLUMNS) for w in ([1, 0], [5, 0], [0, 2])
    ]
    assert similarity(models) == pytest.approx(1 / 3)
