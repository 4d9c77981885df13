import math
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.spellings import spelling
from support.tasks import make_node, make_task

MIXED = CompiledTask(
    make_task(
        ignored=["id"],
        features=[
            {"name": "age"},
            {"name": "colour", "kind": "category", "values": ["red", "green", 3]},
            {"name": "pair", "kind": "vector", "size": 2},
            {"name": "note", "kind": "text", "buckets": 1000},
            {"name": "town", "kind": "category", "buckets": 100},
            {"name": "links", "kind": "sparse", "buckets": 10},
        ],
    )
)
NAMES = st.sampled_from(["age", "colour", "pair", "note", "town", "links", "1", "2"]) | st.text(
    max_size=4
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.floats().map(str),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(NAMES, inner, max_size=4),
    max_leaves=10,
)


def test_each_kind_fills_its_columns():
    features = {
        "age": "41.5",
        "colour": 3.0,
        "pair": {"2": 7},
        "links": {"2": 3, "5": 4},
        "id": "x",
    }
    rows = MIXED.encoder.rows([features | {"note": "Hello, HELLO!"}])
    assert rows.dense.tolist() == [[41.5, 0, 0, 1, 0, 7]]
    # The CRC-32 of "hello" is 907060870.
    assert dict(zip(rows.columns, rows.values, strict=True)) == {6 + 870: 1, 1108: 0.6, 1111: 0.8}


def test_missing_values_and_unlisted_categories_are_unknown():
    rows = MIXED.encoder.rows([{"age": "NA", "colour": "mauve"}, {}])
    assert np.isnan(rows.dense).all()


def test_a_number_may_be_padded_with_any_white_space():
    assert MIXED.encoder.rows([{"age": "41\x1f"}]).dense[0, 0] == 41


def test_a_hashed_category_takes_any_value():
    rows = MIXED.encoder.rows([{"town": "Szeged"}, {"town": "Oulu"}, {"town": " Szeged "}])
    assert rows.columns[0] == rows.columns[2] != rows.columns[1]


def test_text_without_spaces_is_split_into_characters():
    assert len(MIXED.encoder.rows([{"note": "今天下雨"}]).columns) == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_long_value_fills_the_same_columns_as_a_short_one(seed):
    numbers = np.random.default_rng(seed).normal(size=50).tolist()
    note = " ".join(f"{number:.1f}" for number in numbers)
    long = {"note": note + " " * 70_000, "links": numbers + [0] * 70_000}
    rows = MIXED.encoder.rows([{"note": note, "links": numbers}, long])
    first, second = (
        dict(zip(rows.columns[rows.owners == row], rows.values[rows.owners == row], strict=True))
        for row in range(2)
    )
    assert len(first) == 10 + 10  # the digits, and the links' buckets
    assert second == pytest.approx(first)


def test_a_sole_vector_takes_its_entries_bare_or_named():
    task = make_task(features=[{"name": "x", "kind": "vector", "size": 3}])
    forms = [[0, 5, 0], {"2": 5}, {"x": {"2": 5}}, {"x": [0, 5, 0]}]
    assert CompiledTask(task).encoder.rows(forms).dense.tolist() == [[0, 5, 0]] * 4


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"color": "red"}, "unknown feature 'color'; did you mean 'colour'"),
        ({"size": "large"}, "it is the label"),
        ({"age": "SECRET"}, "'age': expected a number"),
        ({"age": math.inf}, "'age': expected a number"),
        ({"age": 10**400}, "'age': expected a number"),
        ({"pair": [1]}, "expected 2 numbers, got 1"),
        ({"pair": {"3": 1}}, "not an index from 1 to 2"),
        ([1, 2], "expected 6 features, got 2"),
        ("SECRET", "must be an object"),
    ],
)
def test_a_bad_instance_is_explained_without_its_values(features, message):
    with pytest.raises(InputError, match=rf"instances\[1\]: .*{message}") as caught:
        MIXED.encoder.rows([{}, features])
    assert "SECRET" not in str(caught.value)


def test_spellings_of_one_number_are_one_label_and_long_codes_stay_apart():
    assert {spelling(value) for value in (1, 1.0, "+1", " 1.00", "1e0")} == {"1"}
    assert spelling("90071992547409931") != spelling("90071992547409932")


@given(st.dictionaries(NAMES, JSON, max_size=3) | JSON, st.just("small") | JSON)
def test_fuzzed_records_are_refused_cleanly_or_learned_safely(features, label):
    for task in (MIXED.task, make_task()):
        with suppress(InputError):
            node = make_node(task=task, records=[{"features": features, "label": label}], knows=[1])
            node.tick(0)
            assert not node.trainer.diverged
            assert np.isfinite(node.trainer.holding.sent.weights).all()
            assert node.trainer.holding.sent.age[0] == 1


@pytest.mark.parametrize(
    "features", [[{"name": "1"}, {"name": "2"}], [{"name": "pair", "kind": "vector", "size": 2}]]
)
@given(
    st.recursive(
        st.floats() | st.integers() | st.booleans() | st.none() | st.just("1"),
        lambda inner: (
            st.lists(inner, min_size=1, max_size=3)
            | st.dictionaries(st.sampled_from(["1", "2", "3", "pair"]), inner)
        ),
        max_leaves=3,
    )
    | st.lists(st.floats(-9, 9), min_size=2, max_size=2)
)
def test_plain_numbers_are_read_at_once_as_they_would_be_one_by_one(features, instance):
    def read():
        try:
            return CompiledTask(make_task(features=features)).encoder.rows([instance]).dense
        except InputError as error:
            return str(error)

    at_once = read()
    with patch.object(Encoder, "_as_given", return_value=None):
        np.testing.assert_array_equal(at_once, read())
