"""The `typical` values that the testbed works out from a table."""

from dataclasses import replace

import numpy as np
import pytest

from gossip_learning import testbed
from gossip_learning.peer.config import read_task
from gossip_learning.protocol.task.typical import without_typical
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.folder import read_folder, write_folder
from gossip_learning.testbed.data.offline import with_units
from gossip_learning.testbed.data.options import DataOptions
from support.processes import testbed_json
from support.tasks import make_task

ROWS = 1000


def normal(mean=0.0, deviation=1.0):
    return np.random.default_rng(0).normal(mean, deviation, ROWS)


def typical_of(column):
    records = [{"features": [x], "label": "small"} for x in np.asarray(column).tolist()]
    task = without_typical(make_task(features=[{"name": "x"}]))
    return with_units(task, records).features[0].typical


@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (172.3, 9.1), (-4e6, 3e3), (1e-5, 1e-6)])
def test_about_nine_values_in_ten_lie_between_two_round_numbers(mean, deviation):
    column = normal(mean, deviation)
    low, high = typical_of(column)
    assert np.mean((low < column) & (column < high)) == pytest.approx(0.9, abs=0.04)
    step = 10.0 ** np.floor(np.log10((high - low) / 10))
    assert [low / step, high / step] == pytest.approx(np.rint([low / step, high / step]), abs=1e-6)


@pytest.mark.parametrize("outlier", [400.0, 1e12, -1e12, None])
def test_no_single_record_shows_in_them(outlier):
    column = normal(172, 9).tolist()
    assert typical_of([*column, outlier]) == typical_of(column)


@pytest.mark.parametrize(
    "column",
    [np.exp(normal(0, 1.5)), 50.0 * (np.arange(ROWS) % 100 == 7), 50.0 * (np.arange(ROWS) == 7)],
    ids=["long tail", "mostly zero", "all but one zero"],
)
def test_an_uneven_column_gets_about_its_deviation_as_the_unit(column):
    low, high = typical_of(column)
    assert low < np.median(column) < high
    assert 2 < (high - low) / column.std() < 4


@pytest.mark.parametrize(
    ("value", "typical"), [(37.25, (-100, 100)), (0.0, (-1, 1)), (None, (-1, 1))]
)
def test_a_column_that_never_varies_gives_only_its_magnitude_away(value, typical):
    assert typical_of([value] * 50) == typical


def test_units_that_are_given_stay_and_a_vector_gets_a_pair_for_each_index():
    features = [{"name": "a", "typical": [1, 2]}, {"name": "v", "kind": "vector", "size": 2}]
    task = make_task(features=features, learner={"name": "adaline"})
    records = [{"features": [x, [x, 1000 * x]], "label": "small"} for x in normal().tolist()]
    given, vector = with_units(task, records).features
    assert given.typical == (1, 2)
    assert np.array(vector.typical) == pytest.approx(np.outer([1, 1000], [-1.6, 1.6]), rel=0.15)


def test_prepare_writes_a_task_that_a_peer_takes_as_it_is(tmp_path):
    testbed_json("prepare", "diabetes", "--peers=3", "--out", tmp_path / "out")
    task = read_task(tmp_path / "out/task.toml").task
    assert all(each.typical for each in (task.label, *task.features))
    # They come from the whole table, and not from the three peers' rows.
    assert task.label.typical == pytest.approx((25, 280), abs=15)


def folder_without_units(folder, learner):
    """As releases before wire format 2 prepared it."""
    dataset = load(DataOptions("wine"), {"learner": {"name": learner}})
    write_folder(replace(dataset, task=without_typical(dataset.task)), folder)
    return dataset


def test_a_folder_without_units_gets_the_same_ones_whichever_peers_are_hosted(tmp_path):
    task = folder_without_units(tmp_path / "old", "auto").task
    whole, part = read_folder(tmp_path / "old"), read_folder(tmp_path / "old", 5, 2)
    assert whole.task.fingerprint() == part.task.fingerprint() == task.fingerprint()


def test_a_folder_of_the_papers_learner_keeps_its_task_until_another_learner_is_named(tmp_path):
    folder_without_units(folder := tmp_path / "old", "pegasos")
    # Or daemons that read the file would belong to another swarm than the hosted peers.
    assert read_folder(folder).task == read_task(folder / "task.toml").task
    assert testbed.simulate(folder, learner="auto", cycles=20)["curve"][-1]["error"] < 0.2
