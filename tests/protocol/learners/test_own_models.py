"""Models that users write in numpy: what they get, their mistakes, and the check for those."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.peer import InputError, Model, check_learner
from gossip_learning.peer.plugins import Plugin, load_plugin
from gossip_learning.protocol import learners
from gossip_learning.protocol.errors import Reason
from gossip_learning.protocol.optimiser import descent
from gossip_learning.protocol.per_peer import ONE
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.processes import ROOT
from support.tasks import (
    at,
    dataset_of,
    errors,
    exchange,
    fruit,
    fruit_task,
    make_node,
    make_task,
    people,
    xor,
)

pytestmark = pytest.mark.usefixtures("own_registry")

NETWORK = (ROOT / "examples/network.py").read_text()


def task_of(code=NETWORK, settings=(), **changes):
    [name] = load_plugin(Plugin("mine.py", "mine.py", code.encode()))
    return make_task(learner={"name": name, **dict(settings)}, **changes)


class Linear(Model):
    def initial(self, rng):
        return np.zeros((self.columns + 1) * self.outputs)

    def scores(self, parameters, x):
        weights, bias = np.split(parameters, [self.columns * self.outputs])
        return x @ weights.reshape(self.outputs, -1).T + bias

    def gradient(self, parameters, x, residuals):
        return np.append(residuals.T @ x, residuals.sum(axis=0))


def variant(**members):
    return learners.register(type("Broken", (Linear,), members | {"__module__": __name__}))


def test_a_network_learns_xor_behind_masks_with_one_record_a_peer():
    result = simulate(dataset_of(task_of(), xor(400), held_out=300), Experiment(200))
    assert max(errors(result)[200], result["central_error"]) < 0.1 < 0.4 < result["baseline_error"]
    assert not result["warnings"]


@pytest.mark.parametrize("how", [{"engine": "nodes"}, {"baseline": "fedavg"}], ids=str)
def test_real_nodes_and_federated_averaging_train_it_too(how):
    records = xor(400)
    dataset = Dataset(task_of(), [records[n:200:10] for n in range(10)], records[200:])
    assert errors(simulate(dataset, Experiment(50), **how))[50] < 0.1


def test_the_audit_finds_its_records_only_without_masks():
    rng, features = np.random.default_rng(0), [{"name": "x", "kind": "vector", "size": 20}]
    records = [{"features": x, "label": x[0] > 0} for x in rng.normal(size=(70, 20)).tolist()]

    def audit(mask):
        task = task_of(NETWORK, {"mask": mask}, features=features, label={"classes": [False, True]})
        dataset = Dataset(task, [[each] for each in records[10:]], records[:10])
        return simulate(dataset, Experiment(20, audit=True))["audit"]

    plain, masked = audit(0), audit(1)
    assert plain["exposed"] > 0.1
    assert plain["picked"] > 0.5 > 0.1 > masked["picked"]
    assert masked["exposed"] == 0


@pytest.mark.parametrize("name", ["auto", "mlp"])
def test_the_built_in_models_are_no_more_than_plug_ins(name):
    code = (ROOT / f"protocol/learners/{name}.py").read_text()
    tasks = (
        make_task(learner={"name": name}),
        task_of(code.replace(f"class {name.title()}(", "class Mine(")),
    )
    ours, theirs = (simulate(dataset_of(task, people(130)), Experiment(10)) for task in tasks)
    assert ours["curve"] == theirs["curve"]


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_it_gets_the_columns_and_units_of_auto_in_training_and_in_prediction(classes):
    found = []
    for name in ("auto", learners.register(Linear)):
        compiled = CompiledTask(fruit_task(classes, name))
        layout, examples = compiled.layout, [*map(compiled.encoder.example, fruit(6, classes))]
        points = np.random.default_rng(0).normal(size=(2, layout.weights)).astype(np.float32)
        gradient = descent.mean_gradient(layout, points, layout.blocks([examples[:2], examples]))[0]
        scores = [layout.formula(points[0]).scores(each.row) for each in examples]
        found.append(np.append(gradient, scores))
    np.testing.assert_allclose(*found, atol=1e-4)


def test_its_settings_come_beside_the_optimisers_and_the_step_is_one_of_those():
    name = variant(defaults={"units": 3, "step": 2})
    assert make_task(learner={"name": name}).learner.settings == {"mask": 1, "step": 2, "units": 3}

    def first_step(step):
        task = make_task(learner={"name": name, "step": step, "mask": 0})
        node = make_node(0, task, people(1), knows=[1])
        return exchange([node], [0])[0][1].slices[0].weights[1]

    np.testing.assert_allclose(first_step(0.5), 4 * first_step(0.125), rtol=1e-3)


def test_a_mask_grows_with_the_slope_that_the_model_has_come_to():
    compiled = CompiledTask(task_of())
    layout, crowd = compiled.layout, descent.Crowd(*np.array([1000.0, 40, 100, 0.1, 1, 1]))
    blocks = [each[0] for each in layout.blocks([[*map(compiled.encoder.example, xor(40))]])]
    steep = np.append(layout.first[:-16] / 100, layout.first[-16:] * 100)
    gradients = [
        descent.mean_gradient(layout, steep, [each[0] for each in layout.blocks([[example]])])[0]
        for example in map(compiled.encoder.example, xor(40))
    ]
    push, hidden = descent.step(layout, steep, steep, blocks, crowd)
    parts = np.linalg.norm(gradients, axis=1) / np.linalg.norm(np.sum(gradients, axis=0))
    assert hidden > 0.7 * parts.max() * np.linalg.norm(push)


@pytest.mark.parametrize(
    ("change", "is_same"),
    [
        (lambda code: code.replace("tanh", "sin"), False),
        (lambda code: code.replace("UNITS = 16", "UNITS = 17"), False),
        (lambda code: f'"""Mine."""\n# A remark\n{code}'.replace("\n", "\r\n\r\n"), True),
    ],
    ids=["code", "size", "only its spelling"],
)
def test_peers_merge_only_if_their_models_agree(change, is_same):
    codes = NETWORK, change(NETWORK)
    nodes = [make_node(n, task_of(code), people(2), [1 - n]) for n, code in enumerate(codes)]
    for now in range(3):
        for _, datagram in nodes[0].tick(now):
            nodes[1].receive(now, datagram, at(0))
    assert nodes[1].counters.rejected == ({} if is_same else {Reason.WRONG_MODEL: 3})
    assert nodes[1].trainer.holding.arrivals.any() == is_same


def test_the_digest_tells_the_ends_of_a_slice_apart():
    tasks = (task_of(f"{NETWORK}\nPART = [0][{part}]") for part in ("1:", ":1"))
    assert len({CompiledTask(task).code for task in tasks}) == 2


def test_the_digest_of_code_stays_what_state_folders_hold():
    code = "from gossip_learning.peer import Learner\nclass A(Learner):\n"
    code += (
        "    def update(self, w, x, y, t=0):\n        return w + 0.5 * len(f\"{x['é']!r:>3}\")\n"
    )
    assert learners.learner_class(task_of(code).learner.name).code_digest == "80dd68dc7594fee7"
    assert CompiledTask(task_of()).code == "951f3fb9"


def test_a_million_parameters_travel_once_a_round_and_any_part_is_merged():
    task = task_of(NETWORK.replace("UNITS = 16", "UNITS = 250_000"))
    sender, receiver = (make_node(n, task, people(1), [1 - n]) for n in range(2))
    layout = sender.compiled.layout
    cycles = [sender.tick(now) for now in range(3)]
    assert (layout.weights, [*map(len, cycles)]) == (1_000_000, [64] * 3)
    assert max(len(datagram) for _, datagram in cycles[1]) <= task.max_datagram
    receiver.receive(1, cycles[1][5][1], at(0))
    receiver.merge_arrivals()
    moved = receiver.trainer.holding.own.weights[:, 1].any(axis=1)
    assert np.flatnonzero(moved).tolist() == [64 + 5]


def test_no_round_sends_a_slice_twice():
    task = task_of(NETWORK.replace("UNITS = 16", "UNITS = 500"), datagrams_per_cycle=2)
    sent = exchange([make_node(0, task, people(1), [1])], range(6))
    slices = [(index, share.age) for _, each in sent for index, share in each.slices.items()]
    assert slices == [(index, age) for age in (1, 2) for index in range(5)]


@settings(max_examples=20)
@given(st.integers(1, 2000), st.sampled_from([ONE, np.array([2, 0])]))
def test_slices_join_up_to_the_model_that_was_cut(width, rows):
    layout = CompiledTask(
        make_task(features=[{"name": "x", "kind": "vector", "size": width}])
    ).layout
    whole = np.random.default_rng(width).normal(size=(*rows.shape, 2, width + 1))
    table = np.zeros((3 * layout.slices, 2, layout.width))
    table[layout.places(rows)] = layout.cut(whole, rows)
    np.testing.assert_equal(layout.whole(table, rows), whole)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"initial": lambda self, rng: np.zeros((3, 1))}, r"initial returned the shape \(3, 1\)"),
        ({"initial": lambda self, rng: np.random.default_rng().random(3)}, "starts differently"),
        ({"scores": lambda self, p, x: x[:, 0]}, r"scores returned the shape \(1,\)"),
        ({"gradient": lambda self, p, x, r: None}, "gradient returned None"),
        ({"gradient": lambda self, p, x, r: p * np.nan}, "gave NaN"),
        ({"gradient": lambda self, p, x, r: 1 / 0}, r"ZeroDivision.*test_own_models.py, line"),
        ({"squared_slope": lambda self, length: 1 / 0}, "ZeroDivisionError"),
        ({"penalty": lambda self: np.ones(1000)}, "penalty returned the shape"),
    ],
)
def test_a_mistake_is_named_before_any_peer_starts(members, cause):
    with pytest.raises(InputError, match=f"the learner 'broken'.*{cause}"):
        CompiledTask(make_task(learner={"name": variant(**members)})).checked()


def test_a_later_failure_skips_the_step_and_ends_an_experiment():
    def gradient(self, parameters, x, residuals):
        return Linear.gradient(self, parameters, x, residuals) * [1][len(x) - 1]

    task = make_task(learner={"name": variant(gradient=gradient)})
    node = make_node(0, task, people(2), knows=[1])
    assert not exchange([node], [0])[0][1].slices[0].weights.any()
    assert "IndexError" in node.compiled.learner.failure
    with pytest.raises(InputError, match="the learner 'broken' failed: IndexError"):
        simulate(Dataset(task, [people(2)] * 6, people(4)), Experiment(10))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"gradient": lambda s, p, x, r: np.append(r.T @ x, r.mean(axis=0))}, r"\[64:65\]"),
        ({"gradient": lambda s, p, x, r: -Linear.gradient(s, p, x, r)}, "finite differences"),
        ({"gradient": lambda s, p, x, r: np.append(x.T @ r, r.sum(axis=0))}, "finite differences"),
        ({"scores": lambda s, p, x: Linear.scores(s, p, x - x.mean(axis=0))}, "other records"),
        ({"scores": lambda s, p, x: Linear.scores(s, p, x.cumsum(axis=0))}, "other records"),
        (
            {"scores": lambda s, p, x: 0.5 + np.tanh(Linear.scores(s, p, x)) / 2},
            "take the softmax.* off",
        ),
        ({"training_pass": lambda s, p, x: (s.scores(p, x), lambda r: p)}, "another gradient"),
        ({"scores": lambda s, p, x: x.reshape(-1, 777)}, r"ValueError.*check TASK\.toml"),
    ],
)
def test_the_check_says_what_is_wrong(members, cause):
    with pytest.raises(InputError, match=cause):
        check_learner(variant(**members))


def test_a_model_without_a_method_is_told_which():
    with pytest.raises(InputError, match="Network lacks gradient"):
        task_of(NETWORK.replace("def gradient", "def grad"))


def test_sound_models_pass_the_check_though_one_takes_only_pictures():
    def scores(self, parameters, x):
        return Linear.scores(self, parameters, x.reshape(len(x), 28 * 28))

    for name in (task_of().learner.name, learners.register(Linear), variant(scores=scores)):
        assert check_learner(name) is None
