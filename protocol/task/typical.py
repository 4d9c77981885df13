"""From a task's `typical` values to its units, and from a column's statistics to `typical`."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.model.units import CLASS_CLIP, REACH, SPARSE_LENGTH, Units
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.schema import Category, Label, Number, Task, Time, Vector
from gossip_learning.protocol.task.spellings import MAX_VALUE
from gossip_learning.protocol.task.times import WAVES, WIDTHS

# Nine in ten values of a normal distribution lie within so many deviations of its mean.
DEVIATIONS = 1.645
# The column of the value that a category has is this, and its other columns are zero.
CHOSEN = 2.0
# So many of a column's highest and lowest values count only as the next one, or they would show.
EXTREMES = 2

Numeric: TypeAlias = Number | Vector | Label
Pair: TypeAlias = tuple[float, float]


def numbers_of(task: Task) -> list[Numeric]:
    """Those that need units. One with a cut is only ever +1 or -1."""
    numbers = [each for each in task.features if isinstance(each, Number | Vector)]
    label = [task.label] if task.label.kind == "number" else []
    return [*(each for each in numbers if each.cut is None), *label]


def place_of(number: Numeric, encoder: Encoder) -> slice:
    """Among the dense columns, with the label after them."""
    return slice(-1, None) if isinstance(number, Label) else encoder.places[number.name]


def bounds_of(number: Numeric) -> Floats:
    """The low and the high end of its units, perhaps for each index. Without units, zeros."""
    return np.array(number.typical or number.range or (0.0, 0.0)).T


def spread_of(number: Numeric) -> tuple[Floats, Floats]:
    """The mean and the standard deviation for which its bounds stand."""
    low, high = bounds_of(number)
    return (low + high) / 2, (high - low) / (2 * DEVIATIONS)


def lacking_units(task: Task) -> list[Numeric]:
    return [each for each in numbers_of(task) if not (each.typical or each.range)]


def units_of(task: Task, encoder: Encoder) -> Units:
    if lacking := lacking_units(task):
        raise InputError(
            f"the learner {task.learner.name} needs rough units for "
            f"{listing(quoted(each.name) for each in lacking)}. Add `typical = [LOW, HIGH]` to "
            "each, with about nine in ten of its values between the two, as in "
            f"{as_line(lacking[0], typical='[LOW, HIGH]')}. "
            "`gossip-peer check TASK --file SAMPLE` works them out from a sample, and "
            "`gossip-peer migrate --write-task` takes them from an earlier release's state folder"
        )
    # The label's come after the dense columns'.
    center, scale = np.zeros(encoder.dense_width + 1), np.ones(encoder.dense_width + 1)
    for number in numbers_of(task):
        at, (mean, deviation) = place_of(number, encoder), spread_of(number)
        center[at], scale[at] = mean, np.where(deviation > 0, deviation, 1.0)
    squared_length = 1.0
    for feature, at in zip(task.features, encoder.places.values(), strict=True):
        if at.start >= encoder.dense_width:
            squared_length += SPARSE_LENGTH**2
        elif isinstance(feature, Category) and at.stop - at.start > 1:
            scale[at], squared_length = 1 / CHOSEN, squared_length + CHOSEN**2
        elif isinstance(feature, Time):
            lengths = [1.0 if part in WAVES else CHOSEN for part in feature.parts]
            scale[at] /= np.repeat(lengths, [WIDTHS[part] for part in feature.parts])
            squared_length += math.hypot(*lengths) ** 2
        else:
            squared_length += at.stop - at.start
    label, clip = (center.item(-1), scale.item(-1)), CLASS_CLIP if task.label.classes else REACH
    is_centered = bool(task.label.classes) and len(numbers_of(task)) == len(task.features)
    return Units(center[:-1], scale[:-1], *label, clip, squared_length, is_centered)


def typical_for(mean: float, deviation: float) -> Pair:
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


def typical_of(column: Floats) -> Pair:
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


def with_typical(
    task: Task, features: Mapping[str, Sequence[Pair]], label: Pair | None = None
) -> Task:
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


def as_line(part: Numeric | Category, **written: object) -> str:
    """As a task file has it, with these keys written as they are given."""
    keys = {"name": part.name} | ({} if isinstance(part, Number) else {"kind": part.kind})
    keys |= part.model_dump(exclude_defaults=True)
    texts = {key: json.dumps(value, ensure_ascii=False) for key, value in keys.items()} | written
    line = ", ".join(f"{key} = {text}" for key, text in texts.items())
    return f"label = {{ {line} }}" if isinstance(part, Label) else f"{{ {line} }}"
