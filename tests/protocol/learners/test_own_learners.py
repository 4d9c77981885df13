"""Learners that users write: their simple form, their mistakes, and the check that finds them."""

import numpy as np
import pytest

from gossip_learning.peer import InputError, Learner, check_learner
from gossip_learning.peer.plugins import load_plugin
from gossip_learning.protocol import learners
from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.per_peer import ONE
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.processes import ROOT
from support.tasks import dataset_of, errors, exchange, make_node, make_task, people, xor

pytestmark = pytest.mark.usefixtures("own_registry")

TWO = {"classes": [0, 1]}
WIDE = [
    {"name": "v", "kind": "vector", "size": 150},
    {"name": "s", "kind": "sparse", "buckets": 300},
]


class Batched(Learner):
    def update_batch(self, w, records, t):
        records.add_to(w, records.targets * (records.targets * records.scores(w) <= 0))
        return w


class PassiveAggressive(Learner):
    def update(self, w, x, y, t):
        w += y * x * max(0, 1 - y * (w @ x)) / (x @ x)
        return w


class Arow(Learner):
    """Its covariance grows with the square of the columns."""

    def initial(self, columns):
        return np.vstack([np.zeros(columns), np.eye(columns)])

    def update(self, model, x, y, t):
        w, covariance = model[0], model[1:]
        gain = covariance @ x / (x @ covariance @ x + 1)
        if (loss := 1 - y * (w @ x)) > 0:
            w += loss * y * gain
            covariance -= np.outer(gain, covariance @ x)
        return model


def task_of(learner, **changes):
    name = learner if isinstance(learner, str) else learners.register(learner)
    return make_task(learner={"name": name}, **changes)


def wide_records(count, classes=2):
    rng = np.random.default_rng(0)

    def record(y):
        words = {str(100 * y + word): 1 for word in rng.integers(1, 100, 5)}
        return {
            "features": [rng.normal((np.arange(150) % 3 == y) / 4, 0.2).tolist(), words],
            "label": y,
        }

    return [record(n % classes) for n in range(count)]


@pytest.mark.parametrize("engine", ["arrays", "nodes"])
def test_the_example_learns_what_its_batched_form_does_on_sliced_and_uneven_data(engine):
    [name], records = load_plugin(ROOT / "examples/perceptron.py"), wide_records(90, classes=3)
    shares = [records[:1], records[1:2], records[2:5], records[5:10], [], records[10:30]]

    def curve(learner):
        task = task_of(learner, features=WIDE, label={"classes": [0, 1, 2]})
        assert len(CompiledTask(task).layout.codecs) > 2
        return errors(simulate(Dataset(task, shares, records[30:]), Experiment(10), engine=engine))

    simple = curve(name)
    assert simple == pytest.approx(curve(Batched), abs=0.01)
    assert simple[10] < 0.1 < simple[1]


def test_a_rule_that_needs_whole_products_gives_the_same_model_in_slices():
    first, second = wide_records(2)
    node = make_node(task=task_of(PassiveAggressive, features=WIDE, label=TWO, max_datagram=512))
    layout, w = node.compiled.layout, np.zeros(450)
    for record in (first, second):
        example = node.compiled.encoder.example(record)
        x = np.bincount(example.row.columns, example.row.values, 450)
        x[:150] = example.row.dense
        w = PassiveAggressive.update(None, w, x, 2 * example.label - 1, 1)
        node.trainer.set_examples([example])
        node.trainer.train_alone()
    assert len(layout.spans) > 3
    found = np.concatenate([model.weights[0, 0] for model in node.trainer.freshest])
    np.testing.assert_allclose(found, w, atol=1e-6)


def test_a_model_that_is_not_linear_in_size_is_sliced_to_fit_and_learns():
    records, features = wide_records(60), [WIDE[0]]
    records = [record | {"features": record["features"][0]} for record in records]
    dataset = Dataset(
        task_of(Arow, features=features, label=TWO), [[r] for r in records[:10]], records[10:]
    )
    result = simulate(dataset, Experiment(10), engine="nodes")
    # 14 columns take 4 * 15 * 14 bytes, and 15 would be more than the 940 that a slice may.
    assert max(span.width for span in CompiledTask(dataset.task).layout.spans) == 14
    assert (result["rejected"], errors(result)[10]) == ({}, 0)


def test_its_own_merge_and_settings_are_used():
    class Cautious(Batched):
        defaults = {"share": 0.5, "shift": 0, "tiny": 1e-15}  # noqa: RUF012

        def merge(self, w1, w2):
            return self.settings["share"] * w1 + self.settings["shift"]

    task = make_task(learner={"name": learners.register(Cautious), "share": 0.25, "shift": -1})
    trainer = make_node(task=Task.from_toml(task.to_toml())).trainer
    trainer.receive(0, ONE, Slice(3, np.array([[8, 16]], np.float32)))
    assert (trainer.freshest[0].age, trainer.freshest[0].weights[0].tolist()) == (3, [[1, 3]])


def test_it_cannot_change_a_daemons_labels():
    class Careless(Learner):
        def update_batch(self, w, records, t):
            records.add_to(w, records.targets)
            records.targets *= 0
            return w

    records = [{"features": [1, 2], "label": "large"}] * 2
    trainer = make_node(task=task_of(Careless), records=records, is_new=True).trainer
    for _ in range(2):
        trainer.train_alone()
    assert trainer.freshest[0].weights[0].tolist() == [[2, 4]]


def test_the_check_tries_a_sparse_model_too():
    class DenseOnly(Learner):
        def update_batch(self, w, records, t):
            return w + records.targets.mT @ records.values

    with pytest.raises(InputError, match="with a sparse model in slices"):
        check_learner(DenseOnly)


MISTAKES = {
    "update returned NaN": {"update": lambda self, w, x, y, t: w * np.nan},
    "update returned None": {"update": lambda self, w, x, y, t: None},
    r"update returned the shape \(\)": {"update": lambda self, w, x, y, t: y},
    r"ZeroDivisionError.*test_own_learners.py, line \d+": {
        "update": lambda self, w, x, y, t: 1 / 0
    },
    "merge returned NaN": {"merge": lambda self, a, b: a * np.nan},
    "merge returned weights that are too large": {"merge": lambda self, a, b: a + 1e30},
    "KeyError": {"merge": lambda self, a, b: self.settings["step"]},
}


def variant(**members):
    return type("Broken", (PassiveAggressive,), members | {"__module__": __name__})


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named_and_spoils_no_model(cause):
    task, named = task_of(variant(**MISTAKES[cause])), f"the learner 'broken' failed: {cause}"
    nodes = [make_node(n, task, [record], knows=[1 - n]) for n, record in enumerate(people(2))]
    exchange(nodes, range(4))
    for node in nodes:
        assert abs(node.trainer.cache.snapshots()[0].weights).max() < 1
        assert not node.counters.rejected
    for engine in ("arrays", "nodes"):
        with pytest.raises(InputError, match=named):
            simulate(Dataset(task, [people(2)] * 3, people(4)), Experiment(3), engine=engine)
    with pytest.raises(InputError, match=named):
        check_learner("broken")


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"update": lambda self, w, x, y, t: w - y * x}, "does not learn"),
        (
            {"update": lambda self, w, x, y, t: w + np.random.default_rng().random()},
            "different results",
        ),
        ({"update_batch": lambda self, w, records, t: w + records.targets.sum()}, "mixes up"),
        ({"update_batch": Batched.update_batch}, "other results in `update_batch`"),
        ({"update_batch": lambda self, w, records, t: w + np.nan}, "gives NaN"),
        ({"initial": lambda self, columns: np.zeros(7)}, r"initial\(1\) returned the shape"),
        ({"initial": lambda self, n: np.random.default_rng().random(n)}, "another `initial`"),
        ({"merg": lambda self, a, b: a}, "has merg; did you mean merge"),
        ({"regresses": True, "update": lambda self, w, x, y, t: w + y * x}, "a number.*not learn"),
        ({"__init__": lambda self: None}, "needs no __init__"),
        ({"name": "auto"}, "a learner 'auto' already"),
        ({"defaults": {"step": "long"}}, "cannot have the setting 'step'"),
    ],
)
def test_the_check_says_what_is_wrong(members, cause):
    with pytest.raises(InputError, match=cause):
        check_learner(variant(**members))


class Hidden(Learner):
    """A network, whose first row also learns enough to pass for a linear model."""

    def initial(self, columns):
        return np.vstack([np.zeros(columns), np.random.default_rng(0).normal(size=(8, columns))])

    def update(self, w, x, y, t):
        signs, levels = np.resize([1, -1], 8), w[1:] @ x
        blame = 0.1 * y / (1 + np.exp(y * (w[0] @ x + signs @ np.maximum(levels, 0))))
        return w + blame * np.outer([1, *signs * (levels > 0)], x)


def test_a_way_of_predicting_that_would_be_ignored_is_refused():
    with pytest.raises(InputError, match=r"is not linear, which would be ignored.*peer\.Model"):
        check_learner(Hidden)
    with pytest.raises(InputError, match="has its own `predict`, which would be ignored"):
        check_learner(variant(predict=lambda self, w, x: w @ x**2))
    assert check_learner(variant(predict=lambda self, w, x: np.sign(w @ x))) is None


def test_a_run_says_that_a_learner_is_linear_where_that_is_the_cause():
    result = simulate(dataset_of(task_of(Hidden), xor_about_zero(300)), Experiment(5))
    assert "a Learner is always linear; write a Model" in result["warnings"][-1]


def xor_about_zero(count):
    return [
        each | {"features": (np.subtract(each["features"], [170, 70]) / 30).tolist()}
        for each in xor(count, 1)
    ]


@pytest.mark.parametrize("peers", [(), (2,)], ids=["one peer", "a batch"])
def test_a_merge_may_take_the_two_ages(peers):
    def merge(self, w1, w2, t1, t2):
        return (t1 * w1 + t2 * w2) / (t1 + t2)

    task = task_of(variant(merge=merge), label={"classes": [0, 1, 2]})
    [rule], ones = CompiledTask(task).layout.rules, np.ones((*peers, 3, 2), np.float32)
    ages = np.arange(1, 1 + np.prod(peers, dtype=int)).reshape(peers)
    merged = rule.merge(Slice(ages, 0 * ones), Slice(0 * ages + 3, ones))
    np.testing.assert_allclose(merged.weights.T, ones.T * 3 / (ages + 3))


def test_a_learner_can_be_made_and_called_in_a_users_own_test():
    assert PassiveAggressive().update(np.zeros(2), np.array([2.0, 0.0]), -1, 1)[0] < 0


@pytest.mark.parametrize("learner", [*learners.BUILT_IN, Batched, PassiveAggressive, Arow])
def test_sound_learners_pass_the_check(learner):
    assert check_learner(learner) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("x = (", "SyntaxError.*line 1"),
        ("\nimport absent", "No module named 'absent'.*line 2"),
        ("raise SystemExit", "SystemExit"),
        (
            "from gossip_learning.peer import Learner\nclass Idle(Learner): pass",
            "defines no learner",
        ),
    ],
)
def test_a_file_that_is_no_plug_in_is_refused(tmp_path, text, cause):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=f"plug-in .*mine.py.*{cause}"):
        load_plugin(tmp_path / "mine.py")


@pytest.mark.parametrize("target", ["mine:Perceptron", "mine", "absent:Perceptron"])
def test_a_package_offers_a_learner_by_its_entry_point(tmp_path, monkeypatch, target):
    with pytest.raises(InputError, match=r"unknown learner 'perceptron'.*--plugin.*pip install"):
        task_of("perceptron")
    (tmp_path / "mine.py").write_text((ROOT / "examples/perceptron.py").read_text())
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[gossip_learning.learners]\nperceptron = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)
    if "absent" in target:
        with pytest.raises(InputError, match=r"'perceptron' could not be loaded.*absent"):
            task_of("perceptron")
    else:
        assert CompiledTask(task_of("perceptron")).layout.learner.name == "perceptron"
