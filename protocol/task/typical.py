"""From a task's `typical` values to its units, and from a column's statistics to `typical`."""

import json
import math
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.model.units import CLASS_CLIP, REACH, SPARSE_LENGTH, Units
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.schema import Category, Label, Number, Task, Vector
from gossip_learning.protocol.task.spellings import MAX_VALUE

# Nine in ten values of a normal distribution lie within so many deviations of its mean.
DEVIATIONS = 1.645
# The column of the value that a category has is this, and its other columns are zero.
CHOSEN = 2.0


def numbers_of(task: Task) -> list[Number | Vector | Label]:
    """Those that need units. One with a cut is only ever +1 or -1."""
    numbers = [each for each in task.features if isinstance(each, Number | Vector)]
    label = [task.label] if task.label.kind == "number" else []
    return [*(each for each in numbers if each.cut is None), *label]


def lacking_units(task: Task) -> list[Number | Vector | Label]:
    return [each for each in numbers_of(task) if not (each.typical or each.range)]


def units_of(task: Task, encoder: Encoder) -> Units:
    if lacking := lacking_units(task):
        raise InputError(_what_to_add(task, lacking))
    center, scale = np.zeros(encoder.dense_width), np.ones(encoder.dense_width)
    squared_length = 1.0
    for feature in task.features:
        at = encoder.places[feature.name]
        if at.start >= encoder.dense_width:
            squared_length += SPARSE_LENGTH**2
        elif isinstance(feature, Category) and at.stop - at.start > 1:
            scale[at], squared_length = 1 / CHOSEN, squared_length + CHOSEN**2
        else:
            squared_length += at.stop - at.start
            if isinstance(feature, Number | Vector) and feature.cut is None:
                center[at], scale[at] = _center_and_scale(feature)
    if task.label.classes:
        is_centered = len(numbers_of(task)) == len(task.features)
        return Units(center, scale, 0.0, 1.0, CLASS_CLIP, squared_length, is_centered)
    label_center, label_scale = map(float, _center_and_scale(task.label))
    return Units(center, scale, label_center, label_scale, REACH, squared_length)


def typical_for(mean: float, deviation: float) -> tuple[float, float]:
    """Rounded to 5 to 10% of its width, so that it shows no record's value.

    A column that does not vary gets a power of ten on either side of zero.
    """
    if not deviation > max(1e-12 * abs(mean), 1 / MAX_VALUE):
        size = 10.0 ** math.floor(math.log10(min(max(abs(mean) or 0.1, 1e-29), 1e29)) + 1)
        return -size, size
    half = DEVIATIONS * deviation
    power = 10.0 ** math.floor(math.log10(half / 5))
    step = power * max(n for n in (1, 2, 5) if n == 1 or n * power <= half / 5)
    low, high = (float(f"{round((mean + side) / step) * step:.15g}") for side in (-half, half))
    return max(low, -MAX_VALUE), min(high, MAX_VALUE)


def with_typical(task: Task, features: dict[str, Any], label: Any = None) -> Task:
    """`features` has a list of pairs for some of them, one for each of its columns."""
    table = task.to_dict()
    for feature in table["features"]:
        if pairs := features.get(feature["name"]):
            feature["typical"] = pairs if len(set(pairs)) > 1 else pairs[0]
    table["label"] |= {"typical": label} if label else {}
    return Task.from_dict(table)


def without_typical(task: Task) -> Task:
    table = task.to_dict()
    for each in (table["label"], *table["features"]):
        each.pop("typical", None)
    return Task.from_dict(table)


def _center_and_scale(number: Number | Vector | Label) -> tuple[Any, Any]:
    low, high = np.array(number.typical or number.range).T
    return (low + high) / 2, np.where(high > low, (high - low) / (2 * DEVIATIONS), 1.0)


def _what_to_add(task: Task, lacking: list[Number | Vector | Label]) -> str:
    first = lacking[0]
    keys = first.model_dump(exclude_defaults=True) | {"name": first.name}
    keys |= {"kind": first.kind} if isinstance(first, Vector) else {}
    line = ", ".join(f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in keys.items())
    return (
        f"the learner {task.learner.name} needs rough units for "
        f"{listing(quoted(each.name) for each in lacking)}. Add `typical = [LOW, HIGH]` to each, "
        "with about nine in ten of its values between the two, as in "
        f"{'label = ' * isinstance(first, Label)}{{ {line}, typical = [LOW, HIGH] }}. "
        "`gossip-peer migrate --write-task` takes them from an earlier release's state folder"
    )
