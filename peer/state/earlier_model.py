"""Reads the model that `auto` or `mlp` stored in a state folder of format 1, 2 or 3.

Each of its slices had its own centers and scales, and was a run of dense columns, a run of sparse
ones, or a group of hidden units, in that order.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.model.formula import Formula, Hidden
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.compiled import CompiledTask

# What those releases computed with.
CLASS_CLIP, SPARSE_BIAS, OFFSET = 5.0, 0.1, 0.6
NUMBER_CLIP, NUMBER_CLIP_OF_FORMAT_1 = 1000.0, 10.0


class _Snapshot(NamedTuple):
    age: int
    weights: Floats
    # Of its dense columns and then, if it is a number, of the label. A negative scale is unknown.
    center: Floats
    scale: Floats


def earlier_voters(fields: dict[str, Any], compiled: CompiledTask) -> tuple[list[Formula], int]:
    """A checkpoint's model cache, the freshest first, and its age. Format 1 has no "records"."""
    clip = NUMBER_CLIP if "records" in fields else NUMBER_CLIP_OF_FORMAT_1
    clip = CLASS_CLIP if compiled.classes else clip
    slices = [[_snapshot(*each) for each in reversed(kept)] for kept in fields["cache"]]
    slices = [[each for each in kept if each.age] or kept[:1] for kept in slices]
    voters = [
        _formula([kept[min(rank, len(kept) - 1)] for kept in slices], compiled, clip)
        for rank in range(max(map(len, slices)))
    ]
    return voters, max(kept[0].age for kept in slices)


def earlier_spreads(fields: dict[str, Any], compiled: CompiledTask) -> list[list[float]]:
    """The center and the scale of each dense column, and then of a number to predict."""
    model, first = earlier_voters(fields, compiled)[0][0], _snapshot(*fields["cache"][0][-1])
    label = [] if compiled.classes else [[first.center.item(-1), first.scale.item(-1)]]
    return [*np.column_stack([model.center, model.scale]).tolist(), *label]


def _snapshot(age: int, shape: list[int], weights: bytes, scaling: bytes) -> _Snapshot:
    center, scale = np.frombuffer(scaling, "<f8").reshape(2, -1)
    numbers = np.frombuffer(weights, "<f4").reshape(shape).astype(float)
    return _Snapshot(age, numbers, center, np.maximum(scale, 0.0))


def _formula(slices: Sequence[_Snapshot], compiled: CompiledTask, clip: float) -> Formula:
    encoder, is_number = compiled.encoder, not compiled.classes
    ends = [0, *np.cumsum([each.weights.shape[1] - 1 for each in slices]).tolist()]
    dense, linear = ends.index(encoder.dense_width), ends.index(encoder.width)
    units = [each.scale[-1] if is_number else 1.0 for each in slices]
    weights = np.hstack([slices[n].weights[:, :-1] * units[n] for n in range(linear)])
    bias = np.full(compiled.learner.outputs, slices[0].center[-1] if is_number else 0.0)
    for n, each in enumerate(slices[:linear]):
        constant = 1 / math.sqrt(dense) if n < dense else SPARSE_BIAS / math.sqrt(linear - dense)
        bias = bias + each.weights[:, -1] * constant * units[n]
    scalings = [np.array(each[2:])[:, : each.weights.shape[1] - 1] for each in slices[:dense]]
    center, scale = np.hstack([np.empty((2, 0)), *scalings])
    groups = slices[linear:]
    hidden = _hidden(groups, units[linear:], len(center), len(bias)) if groups else None
    return Formula(weights, bias, center, scale, clip, hidden)


def _hidden(groups: Sequence[_Snapshot], units: list[float], dense: int, outputs: int) -> Hidden:
    """A unit's row has its weights, bias and outputs. Each group read a window of the columns."""
    width, rows = groups[0].weights.shape[1] - 1 - outputs, []
    for n, (group, unit) in enumerate(zip(groups, units, strict=True)):
        start = (dense - width) * n // max(len(groups) - 1, 1)
        read = np.pad(group.weights[:, :width], [(0, 0), (start, dense - width - start)])
        rows.append(np.hstack([read, group.weights[:, width:] * [1, *[unit] * outputs]]))
    whole = np.vstack(rows)
    return Hidden(whole[:, :dense], whole[:, dense], whole[:, dense + 1 :].T, OFFSET, CLASS_CLIP)
