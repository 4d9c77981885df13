"""The task's rough units: where they come from, and what a user is told who gives none."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.typical import DEVIATIONS, typical_for, without_typical

CLASSES = {"classes": [0, 1]}
VECTOR = {"name": "v", "kind": "vector", "size": 3}


def task_of(*features, label=CLASSES, **changes):
    return Task.from_dict({"name": "t", "label": label, "features": [*features]} | changes)


def in_units(task, *instances):
    compiled = CompiledTask(task)
    return compiled.layout.units.values(compiled.encoder.rows([*instances]).dense)


@pytest.mark.parametrize(
    "typical",
    [
        [2, 1],
        [1, 1],
        [1],
        [1, 2, 3],
        [],
        5,
        "wide",
        ["1", "2"],
        [False, True],
        [0, np.inf],
        [0, np.nan],
        [0, 1e31],
        [0, 1e-40],
        [[0, 1], [0, 1]],
    ],
    ids=str,
)
def test_what_is_no_pair_of_a_low_and_a_high_is_refused(typical):
    with pytest.raises(InputError, match=r"features\[0\].*typical"):
        task_of({"name": "x", "typical": typical})
    with pytest.raises(InputError, match=r"label.*typical"):
        task_of({"name": "x"}, label={"kind": "number", "typical": typical})


def test_only_numbers_have_typical_values():
    with pytest.raises(InputError, match='only a label of kind "number"'):
        task_of({"name": "x"}, label=CLASSES | {"typical": [0, 1]})
    with pytest.raises(InputError, match="typical: unknown key"):
        task_of({"name": "x", "kind": "text", "typical": [0, 1]})


def test_the_typical_values_are_as_far_out_as_those_of_a_normal_distribution():
    task = task_of({"name": "x", "typical": [10, 30]})
    found = in_units(task, [10], [20], [30], [None], [100])
    assert found.ravel() == pytest.approx([-DEVIATIONS, 0, DEVIATIONS, 0, 5])


def test_a_range_serves_where_there_are_none():
    only_range = task_of({"name": "x", "range": [0, 100]})
    both = task_of({"name": "x", "range": [0, 100], "typical": [0, 10]})
    assert in_units(only_range, [100]) == in_units(both, [10]) == pytest.approx(DEVIATIONS)
    label = {"kind": "number", "range": [0, 100]}
    assert (
        CompiledTask(task_of({"name": "x", "cut": 0}, label=label)).layout.units.label_center == 50
    )
    assert in_units(task_of({"name": "x", "range": [7, 7]}), [7], [8]).tolist() == [[0], [1]]


def test_a_vector_has_one_pair_or_one_for_each_index_in_use():
    pairs = [[0, 1], [0, 10], [0, 100]]
    for vector, instance in [
        ({"typical": [0, 10]}, [10, 10, 10]),
        ({"typical": pairs}, [1, 10, 100]),
        ({"typical": pairs[:2], "keep": [3, 1]}, [10, 777, 1]),
    ]:
        task = Task.from_toml(task_of(VECTOR | vector).to_toml())
        np.testing.assert_allclose(in_units(task, instance), DEVIATIONS, 1e-6)
    with pytest.raises(InputError, match="one for each of the 3 indices"):
        task_of(VECTOR | {"typical": pairs[:2]})
    with pytest.raises(InputError, match="LOW below HIGH"):
        task_of(VECTOR | {"typical": [*pairs[:2], [1, 0]]})


@pytest.mark.parametrize(
    "feature",
    [
        {"name": "x"},
        {"name": 'Größe "cm" \\ \t😀'},
        VECTOR,
        VECTOR | {"first": 0, "keep": [2, 0]},
        None,
    ],
    ids=["number", "odd name", "vector", "part of a vector", "label"],
)
@pytest.mark.parametrize("learner", ["auto", "mlp"])
def test_the_refusal_has_a_line_that_can_be_pasted_in(feature, learner):
    label = CLASSES if feature else {"name": "price", "kind": "number"}
    task = task_of(feature or {"name": "t", "kind": "text"}, label=label, learner={"name": learner})
    with pytest.raises(InputError, match=f"{learner} needs rough units") as caught:
        CompiledTask(task).checked()
    line = re.search(r"as in (.*\})", str(caught.value))[1].replace("LOW, HIGH", "2, 9")
    pasted = tomllib.loads(f"features = [{line}]" if feature else line)
    mended = Task.from_dict(task.to_dict() | pasted)
    CompiledTask(mended).checked()
    assert (mended.features[0] if feature else mended.label).typical == (2, 9)
    assert without_typical(mended).fingerprint() == task.fingerprint()


def test_the_refusal_names_each_number_that_lacks_units_and_no_other():
    features = [{"name": "a"}, {"name": "b", "cut": 0}, {"name": "c", "range": [0, 1]}, VECTOR]
    task = task_of(*features, {"name": "d", "kind": "sparse"}, label={"kind": "number"})
    with pytest.raises(InputError) as caught:
        CompiledTask(task).checked()
    assert re.findall(r"'(\w+)'", str(caught.value)) == ["a", "v", "label"]


@pytest.mark.parametrize("learner", ["pegasos", "adaline"])
def test_the_papers_learners_need_none_and_use_none(learner):
    for feature in ({"name": "x"}, {"name": "x", "typical": [100, 200]}):
        compiled = CompiledTask(task_of(feature, learner={"name": learner})).checked()
        example = compiled.encoder.example({"features": [150], "label": 0})
        assert compiled.layout.blocks([[example]])[0].values.item() == 150


def test_peers_with_other_units_have_another_task():
    tasks = [task_of({"name": "x", "typical": pair}) for pair in ([0, 1], [0.0, 1.0], [0, 2])]
    assert tasks[0].fingerprint() == tasks[1].fingerprint() != tasks[2].fingerprint()


@pytest.mark.parametrize(
    ("mean", "deviation", "typical"),
    [
        (171.3, 9.87, (156, 188)),
        (0.01234, 0.00321, (0.007, 0.018)),
        (1.7e9 + 0.123, 10, (1_699_999_984, 1_700_000_016)),
        (0, 0, (-1, 1)),
        (37.2, 0, (-100, 100)),
    ],
)
def test_units_from_statistics_are_round(mean, deviation, typical):
    assert typical_for(mean, deviation) == typical


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_rounding_moves_them_by_a_twentieth_of_their_width_at_most(mean, deviation):
    half = DEVIATIONS * deviation
    assert typical_for(mean, deviation) == pytest.approx(
        (mean - half, mean + half), abs=0.101 * half
    )


def test_one_record_seldom_changes_them():
    rng = np.random.default_rng(0)
    columns = rng.normal(170, 10, (100, 500))
    same = [
        typical_for(x.mean(), x.std()) == typical_for(x[1:].mean(), x[1:].std()) for x in columns
    ]
    assert np.mean(same) > 0.9


@given(st.floats(-1e30, 1e30), st.floats(0, 1e30))
def test_any_statistics_give_units_that_a_task_accepts(mean, deviation):
    task = task_of({"name": "x", "typical": typical_for(mean, deviation)})
    assert abs(in_units(task, [mean])).item() <= 5
