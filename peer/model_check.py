"""The checks of a user's `Model`, on made-up numbers."""

from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, LearnerError
from gossip_learning.protocol.learners.failures import BadResultError, finite, guarded
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task

# Without a task, the first of these widths that the model takes is used. Most are pictures.
WIDTHS = (64, 784, 1024, 3072, *range(1, 33))
RECORDS, STRETCHES, TOLERANCE = 4, 200, 0.02
# Long ones suit float32, and short ones step over no kink.
NUDGES = (1e-3, 1e-6, 1e-2)


def check_without_a_task(name: str) -> None:
    """A model may be made for one kind of label, and is checked with each that it takes."""
    problems: list[LearnerError] = []
    for width in WIDTHS:
        feature, fits = {"name": "x", "kind": "vector", "size": width, "typical": [-1, 1]}, False
        for classes in (2, 3, 10, 0):
            label = (
                {"classes": [*range(classes)]}
                if classes
                else {"kind": "number", "typical": [-1, 1]}
            )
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
    if differ(np.vstack([scores(point, slice(n, n + 1)) for n in range(RECORDS)]), whole):
        raise BadResultError("a record's scores depend on chance, or on the other records")
    trained, backward = model.training_pass(point.copy(), x.copy())
    if not differ(trained, whole) and differ(backward(residuals.copy()), gradient):
        raise BadResultError("training_pass gives the same scores, but another gradient")
    many: list[Any] = [np.array([each, -each]) for each in (point, x, residuals)]
    if model.batched and differ(model.gradient(*many)[0], gradient):
        raise BadResultError("it is `batched`, but mixes peers up; count axes from the end")

    def is_wrong(stretch: Indices) -> bool:
        way = np.zeros(len(point))
        way[stretch] = rng.choice([-1, 1], len(stretch)) / len(stretch) ** 0.5
        changes = ((scores(point + h * way) - scores(point - h * way)) / (2 * h) for h in NUDGES)
        misses = (abs(np.vdot(change, residuals) - gradient @ way) for change in changes)
        return all(miss > TOLERANCE * (abs(gradient @ way) + floor) for miss in misses)

    return [*filter(is_wrong, suspects)]


def differ(a: Floats, b: Floats) -> bool:
    return not np.allclose(a, b, atol=1e-4 * abs(b).max())
