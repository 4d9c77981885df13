"""What a task should state from public knowledge, and only a testbed can take from the data."""

from collections.abc import Sequence

import numpy as np

from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Label, Number, Task, Vector
from gossip_learning.protocol.task.typical import lacking_units, typical_of, with_typical
from gossip_learning.testbed.data.central_model import as_central
from gossip_learning.testbed.data.matrix import labels_of, rows_of

# Rough units need no more records, nor more values in all.
MAX_RECORDS, MAX_CELLS = 20_000, 1 << 23
RANGES_NOTE = (
    "ranges, cuts and categories for --epsilon were taken from the data; "
    "a real swarm needs public ones"
)
# A number gets a cut if its values lie, on average, within this share of its range of their median.
# For a normal distribution it is about a ninth.
LONG_TAILED = 1 / 12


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
