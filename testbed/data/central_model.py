"""What a server that collected every record would achieve, and the measures of good answers."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gossip_learning.protocol.learning.predictor import decide, mean_error
from gossip_learning.protocol.model.formula import softmax
from gossip_learning.protocol.optimiser.descent import mean_gradient
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import LearnerChoice, Task
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.testbed.data.matrix import Scaling, in_blocks, labels_of, rows_of, sample_of
from gossip_learning.testbed.data.regression import best_penalty, fit
from gossip_learning.testbed.limits import require_memory

# Boosting takes no sparse matrix, so of the sparse columns it gets this many, the most used ones.
BOOSTED_SPARSE_COLUMNS = 500
# No answer is charged for more certainty than this, so that one cannot make the loss infinite.
MIN_CHANCE = 1e-15
GOLDEN = (5**0.5 - 1) / 2
# For a user's model. The number of steps stays within `STEPS`.
ADAM_STEP, BATCH, EPOCHS, STEPS = 0.005, 64, 30, (1500, 10_000)


class Baseline(NamedTuple):
    """Named as in a result. An error is the 0-1 error, or for a number the RMSE."""

    baseline_error: float
    baseline_log_loss: float | None
    # Of always answering the training rows' commonest class, or their mean.
    trivial_error: float
    # Only beside a learner with a hidden layer, since it takes far longer.
    boosting_error: float | None = None
    # Of always answering the classes' shares of the training rows.
    trivial_log_loss: float | None = None
    # Only for two classes.
    baseline_auc: float | None = None
    baseline_precision: float | None = None
    baseline_recall: float | None = None
    # Only where test rows belong to peers: each answers its own, with a model of its own rows.
    alone_error: float | None = None
    # The central model's, as a factor on half the sum of its squared weights.
    baseline_penalty: float = 1.0
    test_rows: int = 0
    # Only beside a user's `Model`: of that same model.
    central_error: float | None = None


def as_central(task: Task) -> CompiledTask:
    """The task with the columns that a central model gets, whatever the peers' learner."""
    return CompiledTask(task.model_copy(update={"learner": LearnerChoice()}), sliced=False)


def fit_baseline(
    task: Task, train: Sequence[Record], test: Sequence[Record], rare_class: int | None = None
) -> Baseline:
    """Logistic or ridge regression, and gradient boosting at its defaults."""
    compiled = as_central(task)
    y, y_test = labels_of(compiled, train), labels_of(compiled, test)
    boosting, regression = None, not compiled.classes
    if CompiledTask(task).learner.formula_units:
        boosting = mean_error(_boosted(compiled, train, y, test), y_test, regression)
    answers, chances, penalty = _linear(compiled, train, test)
    error = mean_error(answers, y_test, regression)
    facts: dict[str, Any] = {"baseline_penalty": penalty, "test_rows": len(test)}
    if chances is None:
        trivial = mean_error(float(y.mean()), y_test, regression)
        return Baseline(error, None, trivial, boosting)._replace(**facts)
    shares = np.bincount(y.astype(np.intp), minlength=chances.shape[1]) / len(y)
    rare = {} if rare_class is None else precision_and_recall(answers, y_test, rare_class)
    return Baseline(
        error,
        log_loss(chances, y_test),
        mean_error(shares.argmax(), y_test, regression),
        boosting,
        log_loss(np.broadcast_to(shares, chances.shape), y_test),
        auc(chances[:, 1], y_test) if len(shares) == 2 else None,
        *rare.values(),
    )._replace(**facts)


def alone_error(task: Task, peers: Iterable[tuple[Sequence[Record], Sequence[Record]]]) -> float:
    """`peers` gives each one's training rows and test rows."""
    compiled, answers, labels = as_central(task), [], []
    for train, test in peers:
        answers.append(_linear(compiled, train, test)[0])
        labels.append(labels_of(compiled, test))
    return mean_error(np.concatenate(answers), np.concatenate(labels), not compiled.classes)


def central_error(task: Task, train: Sequence[Record], test: Sequence[Record]) -> float | None:
    """Adam on batches of all records, with a falling step.

    It has no penalty, or a model that the swarm's penalty holds back would seem to lack data.
    """
    compiled, rng = CompiledTask(task), np.random.default_rng(0)
    if not (compiled.has_users_model and isinstance(layout := compiled.layout, FlatLayout)):
        return None
    steps = int(np.clip(EPOCHS * len(train) // BATCH, *STEPS))
    example = cache(lambda row: compiled.encoder.example(train[row]))
    point, (mean, square) = layout.first.copy(), np.zeros((2, layout.weights), "f")
    for t in range(1, steps + 1):
        batch = [*map(example, rng.integers(len(train), size=BATCH).tolist())]
        blocks = [each[0] for each in layout.blocks([batch])]
        gradient = layout.rule.required(mean_gradient(layout, point, blocks)[0])
        mean += (gradient - mean) * max(0.1, 1 / t)
        square += (gradient**2 - square) * max(0.001, 1 / t)
        point -= ADAM_STEP * (1 - t / steps) * mean / (np.sqrt(square) + 1e-8)
    answers = decide(layout.formula(point).scores(rows_of(compiled, test)), not compiled.classes)
    return mean_error(answers.labels, labels_of(compiled, test), not compiled.classes)


def _linear(
    compiled: CompiledTask, train: Sequence[Record], test: Sequence[Record]
) -> tuple[Any, Floats | None, float]:
    """The answers, any probabilities, and the best penalty."""
    if isinstance(train, PackedRecords):  # in a mixed order that does not depend on the deal
        train = train.in_order(np.argsort(train.rows * GOLDEN % 1))
    classes, sample = len(compiled.classes), sample_of(compiled, train)
    rows, labels = rows_of(compiled, sample), labels_of(compiled, train)
    center, scale = (0.0, 1.0) if classes else (labels.mean(), labels.std() or 1.0)
    matrix = partial(Scaling.of(rows.dense).matrix, width=compiled.encoder.width, is_lean=True)
    known = (labels_of(compiled, sample) - center) / scale
    penalty, start = best_penalty(matrix(rows), known, classes)
    x = [*map(matrix, in_blocks(compiled, train))]
    y = np.split((labels - center) / scale, np.cumsum([each.shape[0] for each in x])[:-1])
    weights = fit([*zip(x, y, strict=True)], classes, penalty, start)
    scores = np.vstack([matrix(each) @ weights for each in in_blocks(compiled, test)])
    if not classes:
        return scores[:, 0] * scale + center, None, penalty
    chances = softmax(scores if classes > 2 else scores * [0, 1])
    return chances.argmax(axis=1), chances, penalty


def _boosted(
    compiled: CompiledTask, train: Sequence[Record], y: Floats, test: Sequence[Record]
) -> Floats:
    # Late, since most commands never boost.
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    parts, dense = [rows_of(compiled, train), rows_of(compiled, test)], compiled.encoder.dense_width
    x, x_test = map(partial(Scaling.of(parts[0].dense).matrix, width=compiled.encoder.width), parts)
    if sparse.issparse(x):
        uses = np.bincount(x.indices, minlength=x.shape[1])
        uses[:dense] = len(y) + 1
        kept = np.argsort(-uses, kind="stable")[: dense + BOOSTED_SPARSE_COLUMNS]
        require_memory(8 * len(y) * len(kept), "the rows for boosting", "take fewer --peers")
        x, x_test = (matrix[:, kept].toarray() for matrix in (x, x_test))
    kind = HistGradientBoostingClassifier if compiled.classes else HistGradientBoostingRegressor
    # Early stopping would hold out rows of each class, and fail where one has a single row.
    model = kind(early_stopping=False, random_state=0)
    with catch_warnings(action="ignore", category=UserWarning):
        answers: Floats = model.fit(x, y).predict(x_test)
    return answers


def log_loss(chances: Floats, labels: Floats) -> float:
    """In nats. `chances` has a row for each case, and a column for each class."""
    right = chances[np.arange(len(labels)), labels.astype(np.intp)]
    return float(-np.log(np.maximum(right, MIN_CHANCE)).mean())


def auc(scores: Floats, labels: Floats) -> float | None:
    """The chance that a case of class 1 outscores one of class 0, with a tie as a half."""
    positive, negative = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(positive) or not len(negative):
        return None
    below = negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right")
    return float(below.mean() / (2 * len(negative)))


def precision_and_recall(answers: ArrayLike, labels: Floats, wanted: int) -> dict[str, Any]:
    """Of one class. The first is None if it is never answered, the second if it never occurs."""
    answered, occurs = np.equal(answers, wanted), labels == wanted
    hits = int(np.sum(answered & occurs))
    totals = {"precision": int(answered.sum()), "recall": int(occurs.sum())}
    return {name: hits / total if total else None for name, total in totals.items()}
