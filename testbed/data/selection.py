"""The paper's offline selection: keep the features that correlate most with the label.

This looks at all training rows at once, which a real swarm cannot do.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Sparse, Task, Vector
from gossip_learning.testbed.data.matrix import Scaling, labels_of
from gossip_learning.testbed.data.regression import targets_of

# Room for any index, so that queries may hold ones that the training file did not.
ANY_INDEX = 1 << 60


def keep_top(task: Task, packed: Sequence[Record], count: int) -> Task:
    records = list(packed)
    compiled = CompiledTask(task)
    targets = targets_of(labels_of(compiled, records), len(compiled.classes))
    if only := task.sole_vector:
        return task.model_copy(update={"features": (_top_entries(only, records, targets, count),)})
    strengths = []
    for feature in task.features:
        alone = CompiledTask(task.model_copy(update={"features": (feature,)}))
        cells = ({feature.name: record["features"].get(feature.name)} for record in records)
        rows = alone.encoder.rows(list(cells))
        x = Scaling.of(rows.dense).matrix(rows, alone.encoder.width)
        strengths.append(_correlations(x, targets).max())
    best = set(np.argsort(-np.array(strengths), kind="stable")[:count].tolist())
    kept = tuple(feature for i, feature in enumerate(task.features) if i in best)
    dropped = tuple(feature.name for i, feature in enumerate(task.features) if i not in best)
    return task.model_copy(update={"features": kept, "ignored": task.ignored + dropped})


def _top_entries(
    feature: Vector | Sparse, records: list[Record], targets: Floats, count: int
) -> Vector:
    first = feature.first if isinstance(feature, Vector) else 0
    given = (record["features"][feature.name] or {} for record in records)
    cells = [dict(enumerate(c, first or 1)) if isinstance(c, list) else c for c in given]
    try:
        indices = np.array([int(key) for cell in cells for key in cell])
    except (ValueError, OverflowError):
        problem = f"--top-features needs numbered entries in {quoted(feature.name)}"
        raise InputError(problem) from None
    used, columns = np.unique(indices, return_inverse=True)
    owners = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
    values = np.nan_to_num(np.array([x for cell in cells for x in cell.values()], np.float64))
    matrix = sparse.csr_array((values, (owners, columns)), shape=(len(cells), len(used)))
    best = np.argsort(-_correlations(matrix, targets), kind="stable")[:count]
    size = feature.size if isinstance(feature, Vector) else ANY_INDEX
    return Vector(name=feature.name, size=size, first=first, keep=sorted(used[best].tolist()))


def _correlations(x: Any, targets: Floats) -> Floats:
    """Each column's largest absolute Pearson correlation with any target."""
    y = (targets - targets.mean(axis=0)) / np.maximum(targets.std(axis=0), 1e-300)
    square, mean = (np.asarray(power.mean(axis=0)).ravel() for power in (x * x, x))
    variance = square - mean**2
    spread = np.sqrt(np.where(variance > 1e-12 * square, variance, np.inf))
    strongest: Floats = np.abs(x.T @ y).max(axis=1) / (len(y) * spread)
    return strongest
