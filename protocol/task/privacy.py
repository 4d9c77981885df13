"""Local differential privacy: a record is randomised once, and only that copy is ever learned from.

The label gets a share of epsilon. The rest is split evenly among a few features, chosen without
looking at the record; all others become missing. By composition, any two records give any
randomised copy with probabilities within a factor of exp(epsilon).

Every output comes from a finite public set, so no floating-point pattern betrays an input.
"""

import math
import random
from collections.abc import Sequence
from typing import TypeVar

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.columns import read_number, vector_columns
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Category, Number, Sparse, Task, Text, Time, Vector
from gossip_learning.protocol.task.spellings import Finder
from gossip_learning.protocol.task.typical import Numeric

T = TypeVar("T")

# Below about this much each, more features add more noise than information.
EPSILON_PER_FEATURE = 2.0
# Larger budgets for one value are not spent: its chance of changing must stay a real number.
MAX_EPSILON_PER_VALUE = 20.0


def require_public_ranges(task: Task) -> None:
    for feature in task.features:
        name = f"feature {quoted(feature.name)}"
        match feature:
            case Number(range=None, cut=None) | Vector(range=None, cut=None):
                raise InputError(f"--epsilon needs a public range or cut for {name} in the task")
            case Category(values=None):
                raise InputError(f"--epsilon needs the public values of {name} in the task")
            case Text() | Sparse() | Time():
                raise InputError(f"--epsilon cannot randomise the {feature.kind} {name}")
    if task.label.kind == "number" and task.label.range is None:
        raise InputError(f"--epsilon needs a public range for the label {quoted(task.label.name)}")


def randomise(compiled: CompiledTask, record: Record, epsilon: float, rng: random.Random) -> Record:
    """`record` must be valid, and the task must pass `require_public_ranges`."""
    task, encoder = compiled.task, compiled.encoder
    values = sum(len(each.indices) if isinstance(each, Vector) else 1 for each in task.features)
    reported = min(max(int(epsilon / EPSILON_PER_FEATURE) - 1, 1), values)
    # The epsilon of each value that is reported, and of the label.
    each = min(epsilon / (reported + 1), MAX_EPSILON_PER_VALUE)
    chosen = set(rng.sample(range(values), reported))
    is_shown = (place in chosen for place in range(values))
    features: dict[str, object] = {}
    for feature, value in zip(task.features, encoder.in_order(record["features"]), strict=True):
        if isinstance(feature, Vector):
            entries = zip(feature.indices, vector_columns(feature).read(value), strict=True)
            features[feature.name] = {
                str(index): _number(x, feature, each, rng) if next(is_shown) else None
                for index, x in entries
            }
        elif not next(is_shown):
            continue
        elif isinstance(feature, Number):
            features[feature.name] = _number(read_number(value), feature, each, rng)
        elif isinstance(feature, Category) and feature.values:
            true = None if value is None else Finder(feature.values).position(value)
            if true is None:
                true = rng.randrange(len(feature.values))
            features[feature.name] = _respond(feature.values, true, each, rng)
    label = encoder.label(record["label"])
    if not compiled.classes:
        return {"features": features, "label": _number(label, task.label, each, rng)}
    return {"features": features, "label": _respond(compiled.classes, int(label), each, rng)}


def _respond(choices: Sequence[T], true: int, epsilon: float, rng: random.Random) -> T:
    """Randomised response: the truth is exp(epsilon) times as likely as each other choice."""
    at_random = len(choices) / (math.exp(epsilon) + len(choices) - 1)
    return choices[rng.randrange(len(choices)) if rng.random() < at_random else true]


def _number(x: float, number: Numeric, epsilon: float, rng: random.Random) -> float:
    """Round at random to a grid over the range, respond, and stretch so that the mean is x."""
    if (cut := getattr(number, "cut", None)) is None:
        assert number.range
        (low, high), points = number.range, max(2, round(math.exp(epsilon / 3)))
    else:  # in a long tail's range nearly all values look alike, but their sides of a cut do not
        (low, high), points = (-1.0, 1.0), 2
        x = x if math.isnan(x) else high if x > cut else low
    share = 0.5 if math.isnan(x) or low == high else min(max((x - low) / (high - low), 0.0), 1.0)
    nearest = min(int(share * (points - 1) + rng.random()), points - 1)
    answer = _respond(range(points), nearest, epsilon, rng) / (points - 1)
    stretch = (math.exp(epsilon) + points - 1) / math.expm1(epsilon)
    return low + (high - low) * (0.5 + (answer - 0.5) * stretch)
