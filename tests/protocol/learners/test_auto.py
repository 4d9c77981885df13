"""The default learner, in whole simulated swarms on made-up data."""

import random

import numpy as np
import pytest

from gossip_learning.protocol.model.slice import MAX_AGE
from gossip_learning.testbed.experiment.results import Recorder
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support import datagrams
from support.tasks import TALL, crowd, dataset_of, errors, make_task, model_age


def noisy(count=400, convert=lambda n, a, b: [a, b]):
    rng = random.Random(1)
    points = [(rng.gauss(0, 1), rng.gauss(0, 1), rng.gauss(0, 0.2)) for _ in range(count)]
    return [
        {"features": convert(n, a, b), "label": "large" if a - b + noise > 0.3 else "small"}
        for n, (a, b, noise) in enumerate(points)
    ]


def final_error(dataset, cycles=50):
    return simulate(dataset, Experiment(cycles))["curve"][-1]["error"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda n, a, b: [a * 1e-6, b * 1e6],
        lambda n, a, b: [a + 1.7e9, b * 1e20],
        lambda n, a, b: [1e12 if n in (150, 250) else a, b],
        lambda n, a, b: [None if n >= 100 and n % 3 == 0 else a + 1.7e9, b],
    ],
    ids=["units", "offset", "broken sensors", "missing and offset"],
)
def test_the_form_of_a_column_does_not_matter(convert):
    clean = dataset_of(make_task(), noisy())
    assert clean.baseline_error < 0.15
    assert (
        final_error(dataset_of(make_task(), noisy(convert=convert))) < clean.baseline_error + 0.04
    )


def test_it_predicts_numbers_in_the_users_units():
    rng = random.Random(2)
    rows = [(rng.gauss(170, 10), rng.gauss(0, 1e-3)) for _ in range(300)]
    records = [
        {"features": [a, b], "label": 5e4 + 30 * a + 1e5 * b + rng.gauss(0, 50)} for a, b in rows
    ]
    dataset = dataset_of(make_task(label={"kind": "number"}), records)
    assert final_error(dataset, 80) < 1.2 * dataset.baseline_error < 80


@pytest.mark.system
def test_it_learns_many_classes_from_sliced_text_with_half_the_datagrams_lost():
    rng = random.Random(3)

    def note(topic):
        words = [f"t{topic}w{rng.randrange(20)}" for _ in range(4)]
        return " ".join(words + [f"common{rng.randrange(50)}" for _ in range(8)])

    records = [{"features": {"note": note(n % 3)}, "label": n % 3} for n in range(400)]
    features = [{"name": "note", "kind": "text", "buckets": 1024}, {"name": "n", "kind": "number"}]
    task = make_task(features=features, label={"classes": [0, 1, 2]})
    result = simulate(dataset_of(task, records), Experiment(100, drop=0.5))
    assert errors(result)[100] < 0.05
    assert result["largest_datagram"] <= 1200
    assert result["sent"] > 300 * 100


def test_a_forged_age_does_not_stop_a_swarm_from_following_its_data():
    dataset, experiment = crowd(60), Experiment(cycles=None, flip_labels_at=60)
    simulation, recorder = NodeSimulation(dataset, experiment), Recorder(dataset, experiment, None)
    simulation.run_until(30)
    model = [0, MAX_AGE, *simulation.nodes[1]._packed_slice(0)[2:]]
    forged = datagrams.fields(stamp=30_000, v4=b"", slices=[model])
    simulation.nodes[0].receive(
        30.0, datagrams.frame(forged, dataset.task), simulation.addresses[1]
    )
    simulation.run_until(60)
    assert {*map(model_age, simulation.nodes)} <= {MAX_AGE - 1, MAX_AGE}
    simulation.population.after_cycle(60)
    simulation.run_until(160)
    sample = simulation.sample(160)
    assert recorder.evaluator.point(sample, flip=True)["error"] < 0.02


def test_a_seed_that_waited_or_is_mobbed_stays_young():
    simulation = NodeSimulation(crowd(300), Experiment(cycles=None, bootstrap="seed"))
    seed = simulation.nodes[0]
    for _ in range(500):
        seed.trainer.train_alone()
    simulation.run_until(1)
    assert seed.counters.received > 250
    assert seed.trainer.holding.own.age[0] <= 3


def test_probabilities_sum_to_one_and_back_the_label():
    simulation = NodeSimulation(crowd(40), Experiment(cycles=None))
    simulation.run_until(20)
    node = simulation.nodes[0]
    [answer] = node.trainer.predictor().predict(node.compiled.encoder.rows([TALL]))
    assert answer["label"] == "large"
    assert sum(answer["probabilities"].values()) == pytest.approx(1)
    assert answer["probabilities"]["large"] == pytest.approx(1 / (1 + np.exp(-answer["score"])))
