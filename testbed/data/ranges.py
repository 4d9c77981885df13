"""Fills in the public ranges that --epsilon needs from the data, as only a testbed can."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.learning.model import Floats
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import LearnerChoice, Number, Task, Vector
from gossip_learning.testbed.data.matrix import labels_of

NOTE = (
    "ranges and categories for --epsilon were taken from the data; a real swarm needs public ones"
)


def with_ranges(task: Task, records: Sequence[Record]) -> Task:
    features: list[Any] = []
    for feature in task.features:
        if isinstance(feature, Number | Vector) and feature.range is None:
            alone = task.model_copy(update={"features": (feature,), "learner": LearnerChoice()})
            cells = [{feature.name: record["features"].get(feature.name)} for record in records]
            values = CompiledTask(alone).encoder.rows(cells).dense
            feature = feature.model_copy(update={"range": _extent(values)})
        features.append(feature)
    label = task.label
    if label.kind == "number" and label.range is None:
        label = label.model_copy(update={"range": _extent(labels_of(CompiledTask(task), records))})
    return task.model_copy(update={"features": tuple(features), "label": label})


def _extent(values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
