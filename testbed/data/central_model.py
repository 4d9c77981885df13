"""What a server that collected every record would achieve."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import LearnerChoice, Task
from gossip_learning.testbed.data.matrix import as_matrix, labels_of, rows_of

# Unit-length sparse rows are so short that the default penalty would underfit them, and make the
# baseline too easy to beat. This lengthening equals C = 10.
SPARSE_GAIN = 10**0.5


def baseline_error(task: Task, train: Sequence[Record], test: Sequence[Record]) -> float:
    """The 0-1 error of logistic regression, or the RMSE of ridge regression, at their defaults."""
    compiled = CompiledTask(task.model_copy(update={"learner": LearnerChoice()}))
    known, unknown = rows_of(compiled, train), rows_of(compiled, test)
    x, x_test = (
        as_matrix(rows._replace(values=rows.values * SPARSE_GAIN), compiled.encoder.width, known)
        for rows in (known, unknown)
    )
    y, y_test = labels_of(compiled, train), labels_of(compiled, test)
    if not compiled.classes:
        return float(np.sqrt(np.mean((Ridge().fit(x, y).predict(x_test) - y_test) ** 2)))
    if len(set(y)) == 1:
        return float(np.mean(y_test != y[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        return float(np.mean(LogisticRegression(max_iter=2000).fit(x, y).predict(x_test) != y_test))
