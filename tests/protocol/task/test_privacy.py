import math
import random
from collections import Counter

import numpy as np
import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task import privacy
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import at, crowd, dataset_of, errors, make_node, make_task, people

SECRET = {"features": {"height": 181.5, "weight": 77.25}, "label": "large"}
DRAWS = 30_000


def overheard(task):
    """The first model that a peer sends, as any member of the swarm can read it."""
    victim, member = make_node(1, task, [SECRET]), make_node(0, task)
    victim.membership.contacts.seeds = [at(0)]
    member.receive(0, victim.tick(0)[0][1], at(1))
    return member.trainer.freshest[0]


def test_without_epsilon_a_member_recovers_a_record_from_an_early_model():
    assert overheard(make_task()).scaling.center.tolist() == [[181.5, 77.25]]
    first = overheard(make_task(learner={"name": "pegasos", "variant": "rw", "lambda": 0.01}))
    np.testing.assert_allclose(first.weights * 0.01, [[[181.5, 77.25]]], 1e-6)


def outputs(compiled, record, epsilon):
    rng = random.Random(str(record))
    return Counter(str(privacy.randomise(compiled, record, epsilon, rng)) for _ in range(DRAWS))


@pytest.mark.parametrize("epsilon", [0.5, 2.0, 6.0])
def test_the_measured_privacy_loss_between_opposite_records_is_epsilon(epsilon):
    features = [
        {"name": "n", "range": [0, 10]},
        {"name": "c", "kind": "category", "values": [*"abc"]},
    ]
    compiled = CompiledTask(make_task(features=features))
    one = outputs(compiled, {"features": [-50, "a"], "label": "small"}, epsilon)
    other = outputs(compiled, {"features": [10, "c"], "label": "large"}, epsilon)
    assert one.keys() == other.keys()
    losses = [(abs(math.log(one[k] / other[k])), math.sqrt(1 / one[k] + 1 / other[k])) for k in one]
    assert all(loss <= epsilon + 4 * error for loss, error in losses)
    assert any(loss >= epsilon - 4 * error for loss, error in losses)


def test_missing_and_unlisted_values_give_nothing_away():
    features = [{"name": "v", "kind": "vector", "size": 2, "range": [0, 1]}]
    features.append({"name": "c", "kind": "category", "values": [*"ab"]})
    compiled = CompiledTask(make_task(features=features))
    usual = outputs(compiled, {"features": [[0, 1], "a"], "label": "small"}, 1.0)
    assert (
        outputs(compiled, {"features": {"c": "odd"}, "label": "small"}, 1.0).keys() == usual.keys()
    )


def test_a_randomised_number_is_right_on_average():
    compiled, rng = CompiledTask(make_task()), random.Random(0)
    copies = [privacy.randomise(compiled, SECRET, 6.0, rng) for _ in range(DRAWS)]
    assert np.mean([copy["features"]["height"] for copy in copies]) == pytest.approx(181.5, abs=2)


@pytest.mark.parametrize("feature", [{}, {"kind": "category"}, {"kind": "text"}])
def test_a_feature_without_a_public_range_is_refused_by_name(feature):
    with pytest.raises(InputError, match="'income'"):
        privacy.require_public_ranges(make_task(features=[{"name": "income"} | feature]))


def test_a_swarm_learns_from_randomised_records():
    assert errors(simulate(crowd(500), Experiment(40, epsilon=6.0)))[40] < 0.1


def test_noise_does_not_make_a_swarm_always_name_the_commoner_class():
    records = [record for n, record in enumerate(people(1000)) if n % 2 or n % 4 == 0]
    assert errors(simulate(dataset_of(make_task(), records), Experiment(40, epsilon=8.0)))[40] < 0.2
