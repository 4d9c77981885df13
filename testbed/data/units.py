"""Works out a task's `typical` values from its records, as only a testbed can."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.model.units import REACH
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Label, Task
from gossip_learning.protocol.task.typical import lacking_units, typical_for, with_typical
from gossip_learning.testbed.data.central_model import as_central
from gossip_learning.testbed.data.matrix import labels_of, rows_of

# Rough units need no more records, nor more values in all.
MAX_RECORDS, MAX_CELLS = 20_000, 1 << 23
# So many of a column's highest and lowest values count only as the next one, or they would show.
EXTREMES = 2


def with_units(task: Task, records: Sequence[Record]) -> Task:
    """Numbers that have units keep them. The records should be in random order."""
    if not (lacking := lacking_units(task)):
        return task
    compiled = as_central(task)
    records = records[: min(MAX_RECORDS, MAX_CELLS // (compiled.encoder.dense_width + 1))]
    x, places = rows_of(compiled, records).dense, compiled.encoder.places
    names = [each.name for each in lacking if not isinstance(each, Label)]
    features = {name: [*map(_typical, x[:, places[name]].T)] for name in names}
    label = _typical(labels_of(compiled, records)) if task.label in lacking else None
    return with_typical(task, features, label)


def _typical(column: Floats) -> tuple[float, float]:
    """From the mean and the deviation, which unlike quantiles suit a column that is mostly zero."""
    values = np.sort(column[~np.isnan(column)])
    if not len(values):
        return typical_for(0.0, 0.0)
    middle = values[len(values) // 2]
    if len(gaps := abs(values - middle)[values != middle]):  # a broken sensor must not count
        values = values[abs(values - middle) < REACH * np.quantile(gaps, 0.9, method="lower")]
    if len(values) > 10 * EXTREMES and values[EXTREMES] < values[-1 - EXTREMES]:
        values = values.clip(values[EXTREMES], values[-1 - EXTREMES])
    return typical_for(float(values.mean()), float(values.std()))
