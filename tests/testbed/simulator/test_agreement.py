"""The array engine against the real nodes. `make test-accuracy` runs the rest of the cases."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from gossip_learning.protocol.learners import BUILT_IN
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.churn import Churn
from gossip_learning.testbed.experiment.evaluation import Evaluator
from gossip_learning.testbed.experiment.settings import Experiment, Faulty, Growth
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import make_task

# When exactly a swarm is born is luck, which takes a while to wear off.
CYCLES = (40, 50)
# The gain in age differs by 5% from seed to seed, so fewer would compare little but luck.
SEEDS = range(6)
FAULTS = {
    "none": {},
    "drop": {"drop": 0.5},
    "delay": {"delay": (1, 4)},
    "short delay": {"delay": (0, 0.3)},
    "churn": {"churn": Churn(median=10)},
    "partition": {"partition": (3, 25)},
    "seed": {"bootstrap": "seed"},
    "grow": {"grow": Growth(16, 5)},
    "flip": {"flip_labels_at": 5},
    "unreachable": {"unreachable": 0.5},
    "frozen": {"faulty": Faulty(0.2, "frozen"), "faulty_from": 10},
    # Once it has had its first models. A flood of requests for them can keep itself going.
    "flood": {"faulty": Faulty(0.01, "flood"), "faulty_from": 25},
    "topology": {"topology": make_topology("regular:4", 100, 0)},
    "epsilon": {"epsilon": 20.0},
}
SEVERAL = {
    "drop": 0.2,
    "delay": (0, 1),
    "churn": Churn(median=10),
    "bootstrap": "seed",
    "grow": Growth(50, 3),
    "unreachable": 0.2,
}
# The default suits longer runs. With this one, a few seeds are enough for a steady mean.
SETTINGS = {"pegasos": {"lambda": 0.1}}
NUMBERS = [{"name": f"x{n}", "range": [-2, 2]} for n in range(4)]


def made_up(learner, seed, peers=100, each=1, label=None, text=False, **task):
    """Classes that overlap, or a noisy number; with `text`, a few words tell of the class too."""
    rng = np.random.default_rng(seed)
    label = label or {"classes": [0, 1]}

    def record():
        x = rng.normal(size=len(NUMBERS))
        if "classes" not in label:
            return {"features": x.tolist(), "label": (x[0] - x[1]) / 4 + rng.normal(0, 0.1)}
        y = int(rng.integers(len(label["classes"])))
        x += 2 * (np.arange(len(x)) == y) - 1
        note = " ".join(f"t{y}w{word}" for word in rng.integers(60, size=5))
        return {"features": x.tolist() + [note] * text, "label": y}

    features = NUMBERS + [{"name": "note", "kind": "text", "buckets": 400}] * text
    choice = SETTINGS.get(learner["name"], {}) | learner
    return Dataset(
        make_task(features=features, label=label, learner=choice, **task),
        [[record() for _ in range(each)] for _ in range(peers)],
        [record() for _ in range(200)],
    )


def measured(engine, dataset, experiment):
    simulation = engine(dataset, experiment)
    evaluator = Evaluator(CompiledTask(dataset.task), dataset.test)
    errors, ages = [], []
    for cycle in range(1, CYCLES[-1] + 1):
        simulation.run_until(cycle)
        if cycle in (CYCLES[0] // 2, *CYCLES):
            sample = simulation.sample(cycle)
            ages.append(np.mean([kept.age[-1] for cache in sample.caches for kept in cache]))
        if cycle in CYCLES:
            point = evaluator.point(sample, experiment.is_flipped(cycle))
            errors += [point["error"], point["voted_error"]]
        simulation.population.after_cycle(cycle)
    traffic = [sample.totals[key] for key in ("sent_bytes", "sent", "received")]
    # Errors level off, but ages go on showing how fast models spread.
    return errors, traffic, ages[-1] - ages[0]


def assert_engines_agree(dataset_for, faults):
    def mean_of_seeds(engine):
        experiment = Experiment(CYCLES[-1], **faults)
        runs = [measured(engine, dataset_for(s), replace(experiment, seed=s)) for s in SEEDS]
        return [np.mean(measures, axis=0) for measures in zip(*runs, strict=True)]

    (errors, traffic, age), nodes = mean_of_seeds(ArraySimulation), mean_of_seeds(NodeSimulation)
    print(f"errors {errors - nodes[0]}, traffic {traffic / nodes[1]}, age {age / nodes[2]}")
    assert errors == pytest.approx(nodes[0], abs=0.02)
    assert traffic == pytest.approx(nodes[1], rel=0.05)
    # Under the optimiser an age is the longest chain of steps, and hosted nodes step a bit early.
    is_masked = CompiledTask(dataset_for(0).task).learner.is_model
    assert age == pytest.approx(nodes[2], rel=0.15 if is_masked else 0.1)


@pytest.mark.accuracy
@pytest.mark.parametrize("fault", FAULTS)
def test_under_each_fault(fault):
    assert_engines_agree(functools.partial(made_up, {"name": "auto"}), FAULTS[fault])


@pytest.mark.system
@pytest.mark.parametrize(
    ("learner", "variant"),
    [
        pytest.param(
            learner,
            variant,
            marks=[pytest.mark.accuracy] * (learner != "auto"),
        )
        for learner in BUILT_IN
        for variant in (("rw", "mu", "um") if learner == "pegasos" else ("mu",))
    ],
)
def test_under_several_faults(learner, variant):
    # Without merging, a few models' luck decides a small swarm's error.
    choice, peers = {"name": learner, "variant": variant}, 400 if variant == "rw" else 100
    # So many that join through one seed have their first model up to five cycles apart, by luck.
    faults = SEVERAL | ({"bootstrap": "random", "grow": None} if variant == "rw" else {})
    assert_engines_agree(functools.partial(made_up, choice, peers=peers), faults)


@pytest.mark.accuracy
@pytest.mark.parametrize(
    "shape",
    [
        {"label": {"kind": "number"}, "peers": 12, "each": 40},
        {"label": {"classes": [0, 1, 2]}, "peers": 30, "each": 20, "text": True},
        {"peers": 30, "each": 20, "text": True, "max_datagram": 512, "datagrams_per_cycle": 2},
    ],
    ids=["regression on many records", "three classes in slices", "slices in turns"],
)
def test_for_other_shapes_of_data(shape):
    assert_engines_agree(functools.partial(made_up, {"name": "auto"}, **shape), {"drop": 0.3})
