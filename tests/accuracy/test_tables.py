"""The everyday tables, against a central model. Each test prints its figures."""

import random
from dataclasses import replace

import pytest

from gossip_learning.protocol.task.typical import numbers_of, with_typical
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.experiment.churn import Churn
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.processes import testbed_json
from support.public_data import data, public_tables
from support.tasks import errors

pytestmark = [pytest.mark.accuracy, pytest.mark.timeout(1200)]

ALL_FAILURES = {"drop": 0.5, "delay": (1, 10), "churn": Churn()}
NOT_YET = [pytest.mark.slow, pytest.mark.xfail(reason="meats and ad_data are wild", strict=True)]


def excess(result, point):
    """Over the central model, where 1 is as much as still counts as near it."""
    gap = point["error"] - result["baseline_error"]
    if point["log_loss"] is None:
        return gap / (0.03 * result["trivial_error"])
    return max(gap / 0.02, (point["log_loss"] - result["baseline_log_loss"]) / 0.05)


def misjudged(task, factor, rng):
    """Every `typical` is too wide or too narrow, by a random factor up to this one."""

    def stretched(typical):
        (low, high), stretch = typical, factor ** rng.uniform(-1, 1)
        return tuple((low + high + side * stretch * (high - low)) / 2 for side in (-1, 1))

    numbers = {each.name: stretched(each.typical) for each in numbers_of(task)}
    label = numbers.pop(task.label.name, None)
    return with_typical(task, {name: [pair] for name, pair in numbers.items()}, label)


@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("peers", "experiment", "units_off", "most_behind"),
    [
        pytest.param(None, Experiment(300), 1, 3, id="one record a peer"),
        pytest.param(16, Experiment(100), 1, 1, id="16 peers"),
        pytest.param(None, Experiment(600, drop=0.5), 1, 5, id="loss", marks=pytest.mark.slow),
        pytest.param(None, Experiment(300), 3, 4, id="units off by 3"),
        pytest.param(None, Experiment(300), 10, 28, id="units off by 10", marks=NOT_YET),
    ],
)
def test_nearly_all_end_near_the_central_model_and_none_is_wild(
    peers, experiment, units_off, most_behind
):
    behind, wild, rng = [], [], random.Random(0)
    for name, rows, options in public_tables():
        single = {"peers": min(rows - options.test_rows, 1500)}
        dataset = load(replace(options, **({"peers": peers, "deal": "even"} if peers else single)))
        dataset = replace(dataset, task=misjudged(dataset.task, units_off, rng))
        result = simulate(dataset, experiment)
        last, trivial = result["curve"][-1], result["trivial_error"]
        print(f"{name}: {last['error']:.4g}, central {result['baseline_error']:.4g}")
        behind += [name] * (excess(result, last) > 1)
        if last["log_loss"] is None:
            peak = max(e for cycle, e in errors(result).items() if cycle >= 10)
            wild += [name] * (peak > 1.25 * trivial)
        else:
            wild += [name] * (last["log_loss"] > result["baseline_log_loss"] + 0.25)
    print("behind:", behind, "wild:", wild)
    assert len(behind) <= most_behind
    assert not wild


@pytest.mark.parametrize(
    ("name", "learner", "faults"),
    [
        ("Guns", "auto", {}),
        ("hpc_data", "auto", ALL_FAILURES),
        ("Carseats", "mlp", ALL_FAILURES),
    ],
)
def test_a_longer_run_is_no_worse(name, learner, faults):
    [(rows, options)] = [table[1:] for table in public_tables() if table[0] == name]
    options = replace(options, peers=min(rows - options.test_rows, 400))
    result = simulate(load(options, {"learner": {"name": learner}}), Experiment(1000, **faults))
    curve = [excess(result, point) for point in result["curve"] if point["cycle"] >= 100]
    print(errors(result))
    assert curve[-1] <= max(min(curve), 0) + 1


def test_udp_ames_reaches_the_central_model():
    options = ["--label", "Sale_Price", "--peers", 1000]
    result = testbed_json("run", *data("tables/ames.csv.gz"), *options)
    print(errors(result), "central", result["baseline_error"])
    assert excess(result, result["curve"][-1]) <= 1
