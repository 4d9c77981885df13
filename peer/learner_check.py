"""The checks that every learner must pass, on made-up records. Users run them on their own.

A `Learner` must learn easy data in a small swarm. A user's `Model` must have the right gradient.
"""

import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, LearnerError
from gossip_learning.protocol.learners import learner_class, register
from gossip_learning.protocol.learners.failures import BadResultError, finite, guarded
from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.learners.linear import Learner, LinearRule
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.predictor import mean_error
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.per_peer import Floats, Indices, repeated, stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address

PEERS, RECORDS_EACH, COLUMNS, CYCLES = 8, 4, 3, 25
# A learner must have at most this share of the error of always giving the same answer.
MAX_ERROR_SHARE = 0.6
_MEMBERS = ("defaults", "initial", "merge", "probabilistic", "regresses", "update_batch")
_PREDICTING = ("predict", "predict_proba", "decision_function", "forward", "score", "scores")
XOR_STEPS = 5000
_DENSE = {"name": "x", "kind": "vector", "size": COLUMNS, "typical": [-0.5, 1]}
# A record's entries are this far apart in it, and so not all in one slice.
_STRIDE, _SPARSE = 40, {"name": "x", "kind": "sparse", "buckets": 150}
_KINDS = {
    "two classes": ([0, 1], _DENSE),
    "three classes": ([0, 1, 2], _DENSE),
    "a number": (None, _DENSE),
    "a sparse model in slices": ([0, 1], _SPARSE),
}

# Without a task, the first of these widths that the model takes is used. Most are pictures.
WIDTHS = (64, 784, 1024, 3072, *range(1, 33))
_LABELS: list[object] = [{"classes": [*range(count)]} for count in (2, 3, 10)]
_LABELS.append({"kind": "number", "typical": [-1, 1]})
RECORDS, STRETCHES, TOLERANCE = 4, 200, 0.02
# Long ones suit float32, and short ones step over no kink.
NUDGES = (1e-3, 1e-6, 1e-2)


def check_learner(learner: type[BaseLearner] | str) -> None:
    """Takes the class or its name. Raises an InputError that says what is wrong with it."""
    name = learner if isinstance(learner, str) else register(learner)
    checked = learner_class(name)
    # A member that is nearly named like an optional one would silently have no effect.
    for member in vars(checked).keys() - set(dir(checked.__base__)):
        close = get_close_matches(member, _MEMBERS, n=1, cutoff=0.85)
        if close and close[0] not in vars(checked):
            raise InputError(f"the learner {name!r} has {member}; did you mean {close[0]}?")
    if checked.is_model and checked.code_digest:
        _check_without_a_task(name)
        return
    if issubclass(checked, Learner) and (sign := _own_way_of_predicting(checked(name))):
        raise InputError(
            f"the learner {name!r} {sign}, which would be ignored: a Learner always predicts by "
            "w @ x. For any other model, subclass gossip_learning.peer.Model"
        )
    for kind, (classes, feature) in _KINDS.items():
        if classes or checked.regresses:
            label = {"classes": classes} if classes else {"kind": "number", "typical": [-1.5, 1.5]}
            table = {"name": "check", "label": label, "features": [feature], "max_datagram": 512}
            compiled = CompiledTask(Task.from_dict(table | {"learner": {"name": name}}))
            examples = _made_up(compiled, 2 * PEERS * RECORDS_EACH)
            problem = _inconsistency(compiled.layout, examples) or _in_a_swarm(compiled, examples)
            if cause := compiled.learner.failure or (problem and f"the learner {name!r} {problem}"):
                raise InputError(f"with {kind}, {cause}")


def _own_way_of_predicting(learner: Learner) -> str | None:
    """A network in `update` shows by learning XOR: in the end, only a wrong label moves it much.

    Whatever fails here is left to the other checks, which say more.
    """
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(XOR_STEPS, COLUMNS - 1)), np.ones(XOR_STEPS)])
    cases = [*zip(x, np.sign(x[:, 0] * x[:, 1]).tolist(), strict=True)]
    with suppress(Exception), np.errstate(all="ignore"):
        w = np.array(learner.initial(COLUMNS), float)
        for name in (name for name in _PREDICTING if callable(getattr(learner, name, None))):
            if not _follows_weights(getattr(learner, name), rng.normal(size=w.shape), x[:50]):
                return f"has its own `{name}`"
        for t, (row, y) in enumerate(cases, 1):
            w = learner.update(w, row.copy(), y, t)

        def move(row: Floats, y: float) -> float:
            return float(np.linalg.norm(learner.update(w.copy(), row.copy(), y, XOR_STEPS) - w))

        if np.mean([move(row, y) < move(row, -y) for row, y in cases[:400]]) > 0.8:
            return "has a model that is not linear"
    return None


def _follows_weights(predict: Callable[[Floats, Floats], float], w: Floats, x: Floats) -> bool:
    with suppress(Exception):
        answers = [float(predict(w, row)) for row in x[np.argsort(x @ np.atleast_2d(w)[0])]]
        return answers == sorted(answers)
    return False


def _made_up(compiled: CompiledTask, count: int) -> list[Example]:
    """Each class lies along an axis of its own, so a model without a bias can learn them."""
    classes = np.arange(count) % (len(compiled.classes) or 2)
    x = np.eye(COLUMNS)[classes] + np.random.default_rng(0).normal(0, 0.1, (count, COLUMNS))
    labels = classes if compiled.classes else x[:, 0] - x[:, 1]
    stride = 1 if compiled.encoder.dense_width else _STRIDE
    rows = [{1 + stride * n: value for n, value in enumerate(row)} for row in x.tolist()]
    records = zip(rows, labels.tolist(), strict=True)
    return [compiled.encoder.example({"features": row, "label": y}) for row, y in records]


def _inconsistency(layout: Layout, examples: Sequence[Example]) -> str | None:
    """Three updates of several peers' models, made in every way that the product makes them."""
    if not isinstance(layout, ColumnLayout):
        return None
    rule, learner = layout.rules[0], layout.learner
    if _differ(LinearRule(learner, rule.span).initial.weights, rule.initial.weights):
        return "gives another `initial` model each time; seed its random numbers"
    models = repeated(rule.initial, PEERS)
    for step in range(3):
        block = layout.blocks([[example] for example in examples[step : step + PEERS]])[0]
        ones = [stacked([rule.update(models[n], block[n]) for n in range(PEERS)]) for _ in "12"]
        together = rule.update(models, block)
        if learner.failure or not np.isfinite(together.weights).all():
            return "gives NaN or infinity"
        if _differ(ones[0].weights, ones[1].weights):
            return "gives different results for one model and record; keep all state in the model"
        if _differ(together.weights, ones[0].weights):
            return "mixes up the models of a batch; count axes from the end, as in w[..., 0, :]"
        if type(learner).update is not Learner.update:
            simple = Learner.update_batch(learner, models.weights, block, step + 1)
            if _differ(together.weights, simple):
                return "gives other results in `update_batch` than in `update`"
        models = together
    return None


def _in_a_swarm(compiled: CompiledTask, examples: Sequence[Example]) -> str | None:
    places = [address.pack("127.0.0.1", 1 + n) for n in range(PEERS)]
    nodes = {place: Node(compiled, random.Random(place), 0.0) for place in places}
    for n, node in enumerate(nodes.values()):
        node.trainer.set_examples(examples[n * RECORDS_EACH : (n + 1) * RECORDS_EACH])
        node.trainer.go_first()
        node.overlay.introduce([place for place in places if place != places[n]], 0)
    for now in range(CYCLES):
        for place, node in nodes.items():
            for target, datagram in node.tick(now):
                nodes[target].receive(now, datagram, place)
    if any(each.trainer.diverged for each in nodes.values()):
        return "gives NaN or huge weights after some updates"
    unseen, predictor = examples[PEERS * RECORDS_EACH :], node.trainer.predictor(early=True)
    answers = [predictor.predict(example.row)[0]["label"] for example in unseen]
    truth = np.array([example.label for example in unseen])
    error = mean_error(answers, truth, compiled.learner.regression)
    trivial = 1 - 1 / len(compiled.classes) if compiled.classes else truth.std()
    if error > MAX_ERROR_SHARE * trivial:
        return (
            f"does not learn easy data: after {CYCLES} cycles its error is {error:.2f}, and "
            f"{MAX_ERROR_SHARE * trivial:.2f} would pass; its default step may be too small"
        )
    return None


def _check_without_a_task(name: str) -> None:
    """A model may be made for one kind of label, and is checked with each that it takes."""
    problems: list[LearnerError] = []
    for width in WIDTHS:
        feature, fits = {"name": "x", "kind": "vector", "size": width, "typical": [-1, 1]}, False
        for label in _LABELS:
            table = {"name": "check", "label": label, "features": [feature]}
            compiled = CompiledTask(Task.from_dict(table | {"learner": {"name": name}}), False)
            try:
                compiled.checked()
            except LearnerError as error:
                problems.append(error)
            else:
                check_model(compiled)
                fits = True
        if fits:
            return
    advice = "if it needs other sizes, check it with its task: check TASK.toml --plugin FILE.py"
    raise InputError(str(problems[0]), advice)


def check_model(compiled: CompiledTask) -> None:
    layout = compiled.layout
    model, stretches = layout.learner, np.array_split(np.arange(layout.weights), STRETCHES)
    # A kink in the way spoils a difference by chance, so a stretch must be wrong three times.
    wrong = [each for each in stretches if len(each)]
    for seed in range(3):
        if (wrong := guarded(model, _wrong_stretches, layout, wrong, seed)) is None:
            raise InputError(str(model.failure))
    if wrong:
        first, last = wrong[0][[0, -1]]
        raise InputError(
            f"the gradient of {model.name!r} disagrees with finite differences of its scores, "
            f"first in parameters[{first}:{last + 1}]; it is that of the sum of residuals * scores"
        )


def _wrong_stretches(layout: FlatLayout, suspects: list[Indices], seed: int) -> list[Indices]:
    model, first, rng = layout.learner, layout.first, np.random.default_rng(1 + seed)
    # Away from the start, where zeros would hide mistakes.
    point = first + rng.normal(0, np.std(first) / 2 or 0.1, len(first))
    x, residuals = (rng.normal(size=(RECORDS, n)) for n in (model.columns, model.outputs))

    def scores(point: Floats, rows: slice = slice(None)) -> Floats:
        return finite(model.scores(point.copy(), x[rows].copy()), residuals[rows].shape, "scores")

    whole, gradient = scores(point), model.gradient(point.copy(), x.copy(), residuals.copy())
    floor = float(np.mean(finite(gradient, point.shape, "gradient") ** 2)) ** 0.5
    if _differ(np.vstack([scores(point, slice(n, n + 1)) for n in range(RECORDS)]), whole):
        raise BadResultError("a record's scores depend on chance, or on the other records")
    trained, backward = model.training_pass(point.copy(), x.copy())
    if not _differ(trained, whole) and _differ(backward(residuals.copy()), gradient):
        raise BadResultError("training_pass gives the same scores, but another gradient")
    many: list[Any] = [np.array([each, -each]) for each in (point, x, residuals)]
    if model.batched and _differ(model.gradient(*many)[0], gradient):
        raise BadResultError("it is `batched`, but mixes peers up; count axes from the end")

    def is_wrong(stretch: Indices) -> bool:
        way = np.zeros(len(point))
        way[stretch] = rng.choice([-1, 1], len(stretch)) / len(stretch) ** 0.5
        changes = ((scores(point + h * way) - scores(point - h * way)) / (2 * h) for h in NUDGES)
        misses = (abs(np.vdot(change, residuals) - gradient @ way) for change in changes)
        return all(miss > TOLERANCE * (abs(gradient @ way) + floor) for miss in misses)

    return [*filter(is_wrong, suspects)]


def _differ(a: Floats, b: Floats) -> bool:
    return not np.allclose(a, b, atol=1e-4 * abs(b).max())
