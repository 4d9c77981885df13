"""Which parts of a time a table's task gets: those that its rows span, and that tell the label."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Flags, Floats
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Part, Task, Time
from gossip_learning.protocol.task.times import WIDTHS
from gossip_learning.readers.times import Moment
from gossip_learning.testbed.data.central_model import as_central
from gossip_learning.testbed.data.matrix import Scaling, labels_of, rows_of, sample_of
from gossip_learning.testbed.data.regression import targets_of

# In days.
WEEK, NEARLY_A_YEAR = 6, 330
# A part must explain so many times what columns of noise would, and a little more.
WORTH, MARGIN = 1.5, 4
MAX_OTHERS = 500


def spanned(moments: Sequence[Moment]) -> tuple[Part, ...]:
    days, parts = sorted(day for day, _ in moments if day), list[Part]()
    span = (days[-1] - days[0]).days if days else 0
    if len({clock.hour for _, clock in moments if clock}) > 1:
        parts += "day", "hour"
    if span >= WEEK and len({day.weekday() for day in days if day.day > 1}) > 1:  # 1: a month alone
        parts += "week", "weekday"
    if span >= NEARLY_A_YEAR and len({day.month for day in days}) > 1:
        parts += "year", "month"
    return tuple(parts)


def with_telling_parts(task: Task, records: Sequence[Record]) -> Task:
    """From the last part to the first, each goes unless least squares fits clearly worse without.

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
