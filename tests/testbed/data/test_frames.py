"""Data frames and arrays in place of files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from gossip_learning.testbed import InputError
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions, InMemory

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)).round(3), np.arange(40) % 2


def loaded(data, **options):
    return load(DataOptions(InMemory(data), **options))


def test_a_frame_is_read_as_the_file_that_it_saves(tmp_path):
    frame = pd.DataFrame(
        {
            "mass": [np.nan, *X[1:, 0]],
            "count": pd.array([None, *RNG.integers(20, size=39)], "Int64"),
            "town": pd.array([*["Ay", "Be", "Ce"] * 13, None], "string"),
            "day": pd.to_datetime([None, *["2024-03-01"] * 39]),
            "fruit": np.where(Y, "pear", "apple"),
        },
        index=RNG.permutation(40),
    )
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    before, file = frame.copy(), load(DataOptions(str(path)))
    for dataset in (loaded(frame), loaded((frame.iloc[:, :-1], frame["fruit"]))):
        assert dataset.task.features == file.task.features
        assert [r["features"] for r in dataset.train] == [r["features"] for r in file.train]
        assert [r["label"] for r in dataset.test] == [r["label"] for r in file.test]
    assert frame.equals(before)


def test_a_masked_value_is_missing():
    masked = loaded((np.ma.masked_greater(X, 1), Y))
    assert list(masked.train) == list(loaded((np.where(X > 1, np.nan, X), Y)).train)


def test_categories_and_durations_keep_their_meaning():
    frame = pd.DataFrame({"zip": pd.Categorical(Y + 7), "wait": pd.to_timedelta(X[:, 0], "min")})
    dataset = loaded((frame, Y))
    assert [feature.kind for feature in dataset.task.features] == ["category", "number"]
    waits = [r["features"]["wait"] for r in [*dataset.train, *dataset.test]]
    assert sorted(waits) == pytest.approx(sorted(60 * X[:, 0]))


@pytest.mark.parametrize(
    "data",
    [
        (X, Y),
        [X.tolist(), Y.tolist()],
        (X, Y[:, None]),
        (pd.DataFrame(X), pd.Series(Y)),
        (X, pd.array(Y.astype(str))),
        (X, pd.Categorical(Y)),
        (sparse.csr_matrix(X), Y),
        pa.table([*X.T, Y], names=[*"abcd"]),
    ],
    ids=["arrays", "lists", "column", "pandas", "extension", "categorical", "sparse", "arrow"],
)
def test_every_form_of_the_same_numbers_gives_the_same_baseline(data):
    found = loaded(data, test=InMemory(data)).baseline
    assert found == pytest.approx(loaded((X, Y), test=InMemory((X, Y))).baseline)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, X), "labels must be one column"),
        ((X[..., None], Y), "its shape is"),
        (([[1, 2], [3]], [0, 1]), "every column is left out"),
        (pd.DataFrame(), "no rows"),
        (pd.DataFrame(X, columns=[*"aab"]), "2 columns are named 'a'"),
        ({"a": [1]}, "not this dict"),
    ],
)
def test_what_is_no_table_is_explained(data, message):
    with pytest.raises(InputError, match=message):
        loaded(data)
