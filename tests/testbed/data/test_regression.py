"""The central model: its fit, its penalty, and the columns that it is given."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.matrix import Scaling, labels_of, rows_of
from gossip_learning.testbed.data.options import DataOptions, InMemory
from gossip_learning.testbed.data.regression import fit


@pytest.mark.parametrize("classes", [0, 2, 4])
@pytest.mark.parametrize("penalty", [0.01, 30])
def test_blocks_give_what_scikit_learn_gives_for_the_whole(classes, penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 1)) + rng.normal(size=(600, 8)) / 10
    y = 5 * (x[:, 0] - x[:, 1]) + x[:, 2] + rng.normal(size=600)
    y = np.digitize(y, [0.5, 1, 2][: classes - 1]) if classes else y
    with_ones = np.insert(x, 0, 1, axis=1)
    blocks = [*zip(np.split(with_ones, 6), np.split(y, 6), strict=True)]
    model = (
        LogisticRegression(C=1 / penalty, tol=1e-9, max_iter=9999) if classes else Ridge(penalty)
    )
    assert fit(blocks, classes, penalty)[1:].T.squeeze() == pytest.approx(
        model.fit(x, y).coef_.squeeze(), abs=0.05
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_large_category_of_noise_leaves_it_no_worse_than_the_mean(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"town": [f"t{n}" for n in rng.integers(300, size=900)]})
    frame["y"] = rng.normal(size=900)
    baseline = load(DataOptions(InMemory(frame), test_rows=300)).baseline
    assert baseline.baseline_error < 1.01 * baseline.trivial_error


def test_a_category_with_gaps_takes_room_only_where_it_has_a_value():
    dense = np.eye(30)[np.arange(900) % 30]
    dense[:400] = np.nan
    assert Scaling.of(dense).matrix(Rows(dense), 30, is_lean=True).nnz == 900 + 500


def test_a_label_without_noise_is_held_back_by_no_penalty():
    x = np.random.default_rng(0).normal(size=(60, 5))
    baseline = load(DataOptions(InMemory((x, x.sum(axis=1))))).baseline
    assert baseline.baseline_error < 1e-3 * baseline.trivial_error


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
def test_columns_are_encoded_and_written_as_single_records_are(learner, monkeypatch):
    monkeypatch.setattr("gossip_learning.testbed.data.matrix.BLOCK_ROWS", 70)
    monkeypatch.setattr("gossip_learning.readers.packed.MAX_SHARED", 20)
    rng, count = np.random.default_rng(0), 1500
    cells = {
        '100% "né"': rng.lognormal(0, 9, count),
        "kind": rng.choice(["a", "b,", "é\n"], count),
        "words": [f"it is the {n} of the {n % 7} days" for n in range(count)],
        "at": pd.date_range("2024-01-01", periods=count, freq="7h"),
        "town": [f"t{n}" for n in rng.integers(200, size=count)],
        "pair": rng.normal(size=(count, 2)).tolist(),
        "y": rng.random(count) < 0.5,
    }
    frame = pd.DataFrame(cells).astype(object).mask(rng.random((count, len(cells))) < 0.1)
    dataset = load(DataOptions(InMemory(frame)), {"learner": {"name": learner}})
    compiled, packed = CompiledTask(dataset.task), dataset.train
    assert len(dataset.task.features) == 6
    assert [*map(json.loads, packed.as_lines())] == [*packed]
    np.testing.assert_equal(rows_of(compiled, packed), rows_of(compiled, [*packed]))
    np.testing.assert_equal(labels_of(compiled, packed), labels_of(compiled, [*packed]))
