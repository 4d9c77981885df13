"""What a correction makes of a given shared model and a peer's records."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.protocol.learning.predictor import decide, mean_error
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.personal import basis, ridge
from gossip_learning.protocol.personal.correction import personalise
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import make_task

WIDTH = 6


def compiled_for(classes, learner="auto", features=None):
    label = {"classes": [*range(classes)]} if classes else {"kind": "number"}
    features = features or [{"name": f"x{n}"} for n in range(WIDTH)]
    return CompiledTask(make_task(label=label, features=features, learner={"name": learner}))


def site(compiled, rule, count, seed):
    """Records that follow a rule, with some noise."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, WIDTH))
    scores = x @ rule.weights.T + rule.bias + rng.logistic(size=(count, len(rule.bias)))
    labels = decide(scores, not compiled.classes).labels.tolist()
    records = zip(x.tolist(), labels, strict=True)
    return [compiled.encoder.example({"features": row, "label": y}) for row, y in records]


def rule_for(compiled, seed, shift=0.0):
    outputs = compiled.learner.outputs
    weights = 2 * np.random.default_rng(seed).normal(size=(outputs, WIDTH))
    bias = shift * (np.arange(outputs) == 0)
    if compiled.learner.is_model:
        return Formula(weights, bias, np.zeros(WIDTH), np.ones(WIDTH), 5.0)
    return Formula(weights, bias, NO_COLUMNS, NO_COLUMNS)


def error_on(model, examples, compiled):
    answers = decide(model.scores(basis.rows_of(examples)), not compiled.classes).labels
    return mean_error(answers, np.array([e.label for e in examples]), not compiled.classes)


@pytest.mark.parametrize(
    ("classes", "learner"), [(0, "auto"), (2, "auto"), (4, "auto"), (2, "pegasos")]
)
@pytest.mark.parametrize("kind", ["alike", "shifted", "other"])
def test_it_comes_close_to_the_sites_own_rule_and_knows_whether_it_helped(classes, learner, kind):
    compiled = compiled_for(classes, learner)
    shared = rule_for(compiled, 0).times(1000 if learner == "pegasos" else 1)
    rule = rule_for(compiled, int(kind == "other"), shift=5 * (kind == "shifted"))
    test = site(compiled, rule, 2000, seed=1)
    model, verdict = personalise(shared, site(compiled, rule, 300, 2), compiled.learner)
    best, found = error_on(rule, test, compiled), error_on(model, test, compiled)
    assert found < (best + 0.025 if classes else 1.03 * best)
    assert verdict.helps == (kind != "alike")
    assert verdict.personal_error == pytest.approx(found, rel=0.1, abs=0.05)


@pytest.mark.parametrize("classes", [0, 2, 4])
@pytest.mark.parametrize(("count", "harm"), [(2, 1.03), (3, 1.03), (8, 1.07), (16, 1.03)])
def test_a_few_records_like_the_swarms_do_little_harm(classes, count, harm):
    """A number fares worst with about as many records as columns, as the manual says."""
    compiled = compiled_for(classes)
    shared = rule_for(compiled, 0)
    test, learner = site(compiled, shared, 500, seed=999), compiled.learner
    fits = [personalise(shared, site(compiled, shared, count, n), learner) for n in range(40)]
    plain = error_on(shared, test, compiled)
    personal = np.mean([error_on(fit.model, test, compiled) for fit in fits])
    assert personal < (plain + 0.01 if classes else harm * plain)


def test_randomised_copies_only_shift_the_scores():
    compiled = compiled_for(0)
    shared, rule = rule_for(compiled, 0), rule_for(compiled, 1, shift=9)
    held = [replace(each, noisy=True) for each in site(compiled, rule, 300, seed=0)]
    model, rows = personalise(shared, held, compiled.learner).model, basis.rows_of(held)
    shifts = model.scores(rows) - shared.scores(rows)
    assert shifts.mean() == pytest.approx(9, abs=1)
    assert shifts.std() < 1e-4


@pytest.mark.parametrize("count", [0, 1])
def test_one_record_or_none_changes_nothing(count):
    compiled = compiled_for(2)
    held = site(compiled, rule_for(compiled, 1), count, seed=0)
    assert personalise(rule_for(compiled, 0), held, compiled.learner) is None


@pytest.mark.parametrize("regression", [True, False])
def test_left_out_scores_are_those_of_fitting_again_without_each_record(regression):
    rng = np.random.default_rng(0)
    x, fixed, penalties = rng.normal(size=(60, 4)), rng.normal(size=(60, 1)), np.ones(4)
    y = x[:, 0] + rng.normal(size=60)
    y = y if regression else 1.0 * (y > 0)

    def fit(rows):
        labels = ridge.Labels(y[rows], regression)
        return ridge.fit(x[rows], fixed[rows], labels, penalties, np.zeros((4, 1)))

    again = [fixed[n] + x[n] @ fit(np.arange(60) != n)[0] for n in range(60)]
    coefficients, left_out = fit(slice(None))
    gap = abs(left_out - again).mean()
    assert gap < (1e-9 if regression else abs(fixed + x @ coefficients - again).mean() / 3)


@pytest.mark.parametrize("count", [12, 90], ids=["more columns than records", "fewer"])
def test_a_basis_gives_the_formula_of_its_scores_a_few_columns_at_a_time(monkeypatch, count):
    monkeypatch.setattr(basis, "MAX_CELLS", 7 * count)
    features = [{"name": "t", "kind": "text", "buckets": 40}, {"name": "x"}, {"name": "same"}]
    compiled, rng = compiled_for(3, features=features), np.random.default_rng(0)
    texts = (" ".join(map(str, rng.integers(99, size=5))) for _ in range(count))
    rows = compiled.encoder.rows([[t, n**3 if n % 4 else None, 0.1] for n, t in enumerate(texts)])
    like = Formula(np.zeros((3, 42)), np.zeros(3), np.zeros(2), np.ones(2), 5.0)
    found = basis.Basis(rows, like, regression=False)
    coefficients = rng.normal(size=(found.features.shape[1], 3))
    model = found.formula(coefficients)
    np.testing.assert_allclose(model.scores(rows), found.features @ coefficients, atol=1e-8)
    assert model.scale[1] == 0


def test_of_too_many_records_it_takes_some_of_each_stretch(monkeypatch):
    monkeypatch.setattr(basis, "MAX_CELLS", 1600)
    compiled = compiled_for(2)
    held = sorted(site(compiled, rule_for(compiled, 0), 1000, 0), key=lambda each: each.label)
    sample = basis.sample_of(held, rule_for(compiled, 0))
    assert len(sample) == 100
    assert sum(e.label for e in sample) == pytest.approx(sum(e.label for e in held) / 10, abs=1)


EXTREME = st.sampled_from([0.0, 1.0, -1e30, 1e30, 1e-300]) | st.floats(-1e30, 1e30)


@settings(max_examples=60)
@given(
    st.sampled_from([(0, "auto"), (2, "auto"), (3, "auto"), (0, "adaline"), (3, "pegasos")]),
    st.lists(
        st.tuples(st.lists(EXTREME | st.none(), min_size=WIDTH, max_size=WIDTH), EXTREME),
        min_size=2,
        max_size=8,
    ),
)
def test_any_records_give_finite_scores(task, records):
    compiled, classes = compiled_for(*task), task[0]
    held = [
        compiled.encoder.example({"features": x, "label": int(y) % classes if classes else y})
        for x, y in records
    ]
    model, verdict = personalise(rule_for(compiled, 0), held, compiled.learner)
    assert np.isfinite([*model.scores(basis.rows_of(held)).ravel(), *verdict]).all()


def test_a_spread_of_milliseconds_in_a_unix_time_counts_and_rounding_does_not():
    compiled = compiled_for(2, features=[{"name": "time"}, {"name": "constant"}])
    records = [{"features": [1.77e12 + n / 10, 0.1], "label": n // 1500} for n in range(3000)]
    examples = [*map(compiled.encoder.example, records)]
    shared = Formula(np.zeros((1, 2)), np.zeros(1), np.zeros(2), np.ones(2), 5.0)
    model, _ = personalise(shared, examples, compiled.learner)
    assert error_on(model, examples, compiled) < 0.01
    assert model.correction.scale[1] == 0
