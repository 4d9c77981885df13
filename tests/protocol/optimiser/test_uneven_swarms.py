"""What a swarm learns depends on which records exist, not on who holds them or when they came."""

from dataclasses import replace

import numpy as np
import pytest

from gossip_learning.protocol.learning.predictor import Predictor, probabilities
from gossip_learning.protocol.task.typical import with_typical
from gossip_learning.testbed.data.dataset import Dataset, load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.settings import Experiment, Growth
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import TALL, at, errors, estimates, make_node, make_task, measured, people

pytestmark = pytest.mark.system

NUMBER = {"kind": "number"}
LEARNERS = pytest.mark.parametrize(
    "learner", [{"name": "auto"}, {"name": "mlp"}], ids=["auto", "mlp"]
)


def slow(peers):
    return pytest.param(peers, marks=pytest.mark.accuracy)


def records(features, labels):
    return [
        {"features": x, "label": y} for x, y in zip(features.tolist(), labels.tolist(), strict=True)
    ]


def regression(features, labels, peers, held_out=1000, **task):
    rows = records(features, labels)
    columns = [{"name": f"x{n}"} for n in range(features.shape[1])]
    shares = [rows[held_out + peer :: peers] for peer in range(peers)]
    task = make_task(features=columns, label=NUMBER, **task)
    return measured(Dataset(task, shares, rows[:held_out]))


def scores(dataset, cycles, instances):
    """At each of the cycles, by (peer, instance, output)."""
    simulation = ArraySimulation(dataset, Experiment(None))
    compiled = simulation.population.compiled
    for cycle in cycles:
        simulation.run_until(cycle)
        models = (Predictor(compiled.layout, c).freshest for c in simulation.sample(cycle).caches)
        yield np.array([model.scores(compiled.encoder.rows(instances)) for model in models])


def last_point(dataset, cycles, **settings):
    return simulate(dataset, Experiment(cycles, **settings))["curve"][-1]


@pytest.mark.parametrize("deal", ["by-label", "zipf", "one-rich"])
def test_the_deal_does_not_matter(deal):
    dataset = load(DataOptions("digits", test_rows=900, top_features=12, peers=16, deal=deal))
    point = last_point(dataset, 100)
    assert point["error"] < dataset.baseline_error + 0.02
    assert point["log_loss"] < 1.15 * dataset.baseline.baseline_log_loss


@pytest.mark.parametrize(
    ("holders", "within"), [((3, 20), 0.1), ((60, 20), 0.1), ((1, 60), 0.2)], ids=str
)
def test_every_record_has_about_the_same_say(holders, within):
    """Sixty records say one thing, and sixty the other. The gate limits what one peer can say."""
    shares = [
        [{"features": TALL, "label": label}] * (60 // peers)
        for label, peers in zip(["small", "large"], holders, strict=True)
        for _ in range(peers)
    ]
    answers = np.vstack([*scores(Dataset(make_task(), shares, []), range(30, 160, 10), [TALL])])
    assert probabilities(answers[:, 0])[:, 1].mean() == pytest.approx(0.5, abs=within)


def test_a_crowd_that_joins_an_old_swarm_learns_as_fast_as_if_it_had_started_it():
    dataset = load(DataOptions("digits", test_rows=400, top_features=12, peers=300))
    together = errors(simulate(dataset, Experiment(30)))
    grown = errors(simulate(dataset, Experiment(130, grow=Growth(16, 100))))
    assert grown[100] > together[30] + 0.05
    assert grown[130] < together[30] + 0.04


@pytest.mark.parametrize("peers", [10, slow(1000)])
@pytest.mark.parametrize("kind", ["rare flag", "long tail"])
@LEARNERS
def test_a_number_is_predicted_out_in_the_tail(request, kind, peers, learner):
    if (kind, peers, learner["name"]) == ("long tail", 1000, "mlp"):
        request.applymarker(pytest.mark.xfail(reason="its RMSE is still 6.6", strict=True))
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 2000))
    rare = 50.0 * (np.arange(len(a)) % 200 == 7) if "flag" in kind else rng.lognormal(0, 2, len(a))
    dataset = regression(
        np.column_stack([a, b, rare]), a + b + rare + 0.3 * noise, peers, learner=learner
    )
    error = last_point(dataset, 600 if peers == 1000 and learner["name"] == "mlp" else 200)["error"]
    print(f"RMSE {error:.3f}, baseline {dataset.baseline_error:.3f}")
    assert error < 1.6 * dataset.baseline_error


def test_the_slices_of_a_number_far_from_zero_add_up():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(2000, 63)), rng.lognormal(0, 2, 2000)])
    dataset = regression(x, 1e6 + x.sum(axis=1) + rng.normal(0, 0.3, 2000), 10, max_datagram=512)
    assert last_point(dataset, 200)["error"] < 1.5 * dataset.baseline_error


@pytest.mark.parametrize("peers", [10, slow(1000)])
@LEARNERS
def test_a_label_that_is_mostly_zero_keeps_its_mean(peers, learner):
    rng = np.random.default_rng(0)
    x, costs = rng.normal(size=(1100, 2)), rng.lognormal(8, 1, 1100) * (np.arange(1100) % 97 == 0)
    dataset = regression(x, costs, peers, held_out=100, learner=learner)
    if peers == 1000:  # a lone record's step is limited, so `typical` must reach towards it
        dataset = replace(dataset, task=with_typical(dataset.task, {}, (-4000, 4000)))
    [predictions] = scores(dataset, [200], x[100:].tolist())
    print(f"mean prediction {predictions.mean():.1f}, mean label {costs[100:].mean():.1f}")
    assert predictions.mean() == pytest.approx(costs[100:].mean(), rel=0.2)


@pytest.mark.parametrize("peers", [2, 100])
@pytest.mark.parametrize("broken", ["feature", "label"])
@LEARNERS
def test_a_broken_sensor_spoils_no_regression(broken, peers, learner):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1300, 2))
    labels = x[:, 0] - x[:, 1] + rng.normal(0, 0.3, 1300)
    (x[:, 0] if broken == "feature" else labels)[[1010, 1201]] = 1e12
    assert last_point(regression(x, labels, peers, learner=learner), 100)["error"] < 0.4


def test_a_broken_sensor_among_a_rich_peers_records_costs_no_column():
    broken = {"features": [1e12, -1e12], "label": "large"}
    dataset = Dataset(make_task(), [[broken, *people(200)], people(1)], people(100, seed=1))
    assert last_point(dataset, 30)["error"] < 0.02


def test_a_lone_peer_comes_as_close_to_two_records_as_ridge_regression():
    task = make_task(
        features=[{"name": "x", "typical": [-3, 13]}], label=NUMBER | {"typical": [-30, 130]}
    )
    node = make_node(
        task=task, records=records(np.array([[0], [10]]), np.array([0, 100])), is_new=True
    )
    for now in range(5):
        node.tick(now)
    low, high = (
        p["label"]
        for p in node.trainer.predictor().predict(node.compiled.encoder.rows([[0], [10]]))
    )
    print(f"predicts {low:.1f} and {high:.1f}")
    assert max(abs(low), abs(100 - high)) < 100 / 6


def test_a_peer_that_is_cut_off_keeps_what_the_swarm_taught_it():
    small = [record for record in people(20) if record["label"] == "small"]
    rich, poor = make_node(1, records=people(2000)), make_node(2, records=small, knows=[1])
    for now in range(40):
        for node, other, source in ((rich, poor, at(1)), (poor, rich, at(2))):
            for _, datagram in node.tick(now):
                other.receive(now, datagram, source)
    for now in range(40, 300):
        poor.tick(now)
    assert estimates(poor) == (1, 10, None)
    [answer] = poor.trainer.predictor().predict(
        poor.compiled.encoder.rows([people(2)[1]["features"]])
    )
    assert answer["probabilities"]["large"] > 0.95
