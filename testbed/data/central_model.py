"""What a server that collected every record would achieve."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import LearnerChoice, Task
from gossip_learning.testbed.data import measures
from gossip_learning.testbed.data.matrix import as_matrices, labels_of, rows_of
from gossip_learning.testbed.system.memory import require_memory

# Unit-length sparse rows are so short that the default penalty would underfit them, and make the
# baseline too easy to beat. This lengthening equals C = 10.
SPARSE_GAIN = 10**0.5
# Boosting takes no sparse matrix, so of the sparse columns it gets this many, the most used ones.
BOOSTED_SPARSE_COLUMNS = 500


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


def fit_baseline(task: Task, train: Sequence[Record], test: Sequence[Record]) -> Baseline:
    """Logistic or ridge regression, and gradient boosting, at their defaults."""
    compiled = CompiledTask(task.model_copy(update={"learner": LearnerChoice()}))
    known, unknown = rows_of(compiled, train), rows_of(compiled, test)
    for rows in (known, unknown):
        rows.values[:] *= SPARSE_GAIN
    x, x_test = as_matrices(compiled.encoder.width, known, unknown)
    del known, unknown, rows
    y, y_test = labels_of(compiled, train), labels_of(compiled, test)
    boosting, regression = None, not compiled.classes
    if CompiledTask(task).layout.learner.hidden_units:
        answers = _boosted(x, y, x_test, compiled.encoder.dense_width, regression)
        boosting = measures.error(answers, y_test, regression)
    if regression:
        error = measures.error(Ridge(copy_X=False).fit(x, y).predict(x_test), y_test, regression)
        return Baseline(error, None, measures.error(float(y.mean()), y_test, regression), boosting)
    seen, counts = np.unique(y.astype(np.intp), return_counts=True)
    chances = np.zeros((len(y_test), len(compiled.classes)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model = LogisticRegression(max_iter=2000)
        chances[:, seen] = model.fit(x, y).predict_proba(x_test) if len(seen) > 1 else 1.0
    shares = np.bincount(seen, counts / len(y), chances.shape[1])
    return Baseline(
        measures.error(chances.argmax(axis=1), y_test, regression),
        measures.log_loss(chances, y_test),
        measures.error(seen[counts.argmax()], y_test, regression),
        boosting,
        measures.log_loss(np.broadcast_to(shares, chances.shape), y_test),
        measures.auc(chances[:, 1], y_test) if len(shares) == 2 else None,
    )


def _boosted(x: Any, y: Floats, x_test: Any, dense: int, regression: bool) -> Floats:
    # Late, since most commands never boost.
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    if sparse.issparse(x):
        uses = np.bincount(x.indices, minlength=x.shape[1])
        uses[:dense] = len(y) + 1
        kept = np.argsort(-uses, kind="stable")[: dense + BOOSTED_SPARSE_COLUMNS]
        require_memory(8 * len(y) * len(kept), "the rows for boosting", "take fewer --peers")
        x, x_test = (matrix[:, kept].toarray() for matrix in (x, x_test))
    kind = HistGradientBoostingRegressor if regression else HistGradientBoostingClassifier
    # Early stopping would hold out rows of each class, and fail where one has a single row.
    model = kind(early_stopping=False, random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")
        answers: Floats = model.fit(x, y).predict(x_test)
    return answers
