"""Fits a task to all training rows at once, which a real swarm cannot do.

Its task has to state the features, the parts of times, the units and ranges from public knowledge.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Flags, Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Label, Number, Part, Sparse, Task, Time, Vector
from gossip_learning.protocol.task.times import WIDTHS
from gossip_learning.protocol.task.typical import lacking_units, typical_of, with_typical
from gossip_learning.testbed.data.central_model import as_central
from gossip_learning.testbed.data.matrix import Scaling, labels_of, rows_of, sample_of
from gossip_learning.testbed.data.regression import targets_of

# Rough units need no more records, nor more values in all.
MAX_RECORDS, MAX_CELLS = 20_000, 1 << 23
# A number gets a cut if its values lie, on average, within this share of its range of their median.
# For a normal distribution it is about a ninth.
LONG_TAILED = 1 / 12
# A part of a time must explain so many times what columns of noise would, and a little more.
WORTH, MARGIN = 1.5, 4
MAX_OTHERS = 500
# Room for any index, so that queries may hold ones that the training file did not.
ANY_INDEX = 1 << 60


def with_units(task: Task, records: Sequence[Record]) -> Task:
    """With `typical` values where it lacks them. The records should be in random order."""
    if not (lacking := lacking_units(task)):
        return task
    compiled = as_central(task)
    records = records[: min(MAX_RECORDS, MAX_CELLS // (compiled.encoder.dense_width + 1))]
    x, places = rows_of(compiled, records).dense, compiled.encoder.places
    names = [each.name for each in lacking if not isinstance(each, Label)]
    features = {name: [*map(typical_of, x[:, places[name]].T)] for name in names}
    label = typical_of(labels_of(compiled, records)) if task.label in lacking else None
    return with_typical(task, features, label)


def with_ranges(task: Task, records: Sequence[Record]) -> Task:
    """With the ranges and cuts that --epsilon needs."""
    compiled = as_central(task)
    x, features = rows_of(compiled, records).dense, []
    for feature in task.features:
        if isinstance(feature, Number | Vector) and not feature.range and feature.cut is None:
            values = x[:, compiled.encoder.places[feature.name]]
            known = values[~np.isnan(values)]
            feature = feature.model_copy(update={"range": _extent(known), "cut": _cut(known)})
        features.append(feature)
    label = task.label
    if label.kind == "number" and label.range is None:
        label = label.model_copy(update={"range": _extent(labels_of(compiled, records))})
    return task.model_copy(update={"features": tuple(features), "label": label})


def _cut(known: Floats) -> float | None:
    """For a long tail, the value that splits them most evenly into those above it and the rest."""
    if not len(known) or abs(known - np.median(known)).mean() >= LONG_TAILED * np.ptp(known):
        return None
    distinct, counts = np.unique(known, return_counts=True)
    return float(distinct[abs(counts.cumsum()[:-1] - len(known) / 2).argmin()])


def _extent(known: Floats) -> tuple[float, float]:
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)


def with_telling_parts(task: Task, records: Sequence[Record]) -> Task:
    """With only those parts of each time that tell the label.

    From the last part to the first, each goes unless least squares fits clearly worse without.
    A feature keeps its first wave if nothing else, so its values are there to be learned from.
    """
    if not (times := [each for each in task.features if isinstance(each, Time)]):
        return task
    compiled = as_central(task)
    records, places = sample_of(compiled, records), compiled.encoder.places
    x = _standardised(rows_of(compiled, records).dense)
    y = _standardised(targets_of(labels_of(compiled, records), len(compiled.classes)))
    is_used = np.arange(x.shape[1]) < MAX_OTHERS
    for feature in times:
        is_used[places[feature.name]] = True

    def unexplained(columns: Flags) -> float:
        a = x[:, columns]
        weights = np.linalg.solve(a.T @ a + np.eye(a.shape[1]) / 10, a.T @ y)
        return float(np.vdot(y, y - a @ weights))

    features, left = {each.name: each for each in task.features}, unexplained(is_used)
    for feature in reversed(times):
        end, kept = places[feature.name].stop, list[Part]()
        for part in reversed(feature.parts):
            without, width = is_used.copy(), WIDTHS[part]
            without[end - width : end], end = False, end - width
            worse, noise = unexplained(without), left / max(len(x) - is_used.sum(), 1)
            if worse - left > (WORTH * width + MARGIN) * noise:
                kept.insert(0, part)
            else:
                is_used, left = without, worse
        features[feature.name] = Time(name=feature.name, parts=tuple(kept) or feature.parts[:1])
    return task.model_copy(update={"features": tuple(features.values())})


def _standardised(values: Floats) -> Any:
    return Scaling.of(values).matrix(Rows(values), values.shape[1])


def keep_top(task: Task, packed: Sequence[Record], count: int) -> Task:
    """The paper's selection: the features that correlate most with the label."""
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
