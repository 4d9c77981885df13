"""Fills in the public ranges and cuts that --epsilon needs from the data, as only a testbed can."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import LearnerChoice, Number, Task, Vector
from gossip_learning.testbed.data.matrix import labels_of

NOTE = (
    "ranges, cuts and categories for --epsilon were taken from the data; "
    "a real swarm needs public ones"
)
# A number gets a cut if its values lie, on average, within this share of its range of their median.
# For a normal distribution it is about a ninth.
LONG_TAILED = 1 / 12


def with_ranges(task: Task, packed: Sequence[Record]) -> Task:
    records = list(packed)
    features: list[Any] = []
    for feature in task.features:
        if isinstance(feature, Number | Vector) and not feature.range and feature.cut is None:
            alone = task.model_copy(update={"features": (feature,), "learner": LearnerChoice()})
            cells = [{feature.name: record["features"].get(feature.name)} for record in records]
            values = CompiledTask(alone).encoder.rows(cells).dense
            feature = feature.model_copy(update={"range": _extent(values), "cut": _cut(values)})
        features.append(feature)
    label = task.label
    if label.kind == "number" and label.range is None:
        label = label.model_copy(update={"range": _extent(labels_of(CompiledTask(task), records))})
    return task.model_copy(update={"features": tuple(features), "label": label})


def _cut(values: Floats) -> float | None:
    """For a long tail, the value that splits them most evenly into those above it and the rest."""
    known = values[~np.isnan(values)]
    if not len(known) or abs(known - np.median(known)).mean() >= LONG_TAILED * np.ptp(known):
        return None
    distinct, counts = np.unique(known, return_counts=True)
    return float(distinct[abs(counts.cumsum()[:-1] - len(known) / 2).argmin()])


def _extent(values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
