"""A model in the terms of another task. Columns go by feature and value, and outputs by class.

As far as the new task allows, the model predicts what it did. New columns start at zero, and a new
class at the mean of the old ones, where it never wins. Hidden units go by their number.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.migration.records import meaning
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.columns import DenseColumns, columns_for
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Category, Feature, Vector
from gossip_learning.protocol.task.spellings import spelling


class _Place(NamedTuple):
    """Where a feature's columns, or the outputs, are. Two keys may share one, as its sign."""

    keys: Sequence[Hashable]
    at: slice
    # Where this differs, keys mean different things.
    kind: object = None

    @property
    def is_sign(self) -> bool:
        return bool(len(self.keys) > self.at.stop - self.at.start)


def obstacle(old: CompiledTask, new: CompiledTask) -> str | None:
    """Why no weight applies any more."""
    before, after = _outputs(old).keys, _outputs(new).keys
    if old.layout.learner.traits.self_scaling != new.layout.learner.traits.self_scaling:
        return f"{old.task.learner.name}'s weights mean nothing to {new.task.learner.name}"
    if len(set(before) & set(after)) < min(len(after), 2):
        return "the weights were for another label"
    return None if _lasting(old, new) else "the weights were for other features"


def carry_model(
    checkpoint: Checkpoint, old: CompiledTask, new: CompiledTask
) -> tuple[Checkpoint, list[str]]:
    """The new model, and the features whose weights it kept. There must be no `obstacle`."""
    predictor, layout = Predictor(old.layout, checkpoint.cache), new.layout
    outputs, pairs = (_outputs(old), _outputs(new)), _lasting(old, new)
    model = _with_columns(predictor.freshest, pairs.values(), new)
    # Softmax goes by the difference of two scores, and one class against the rest by each alone.
    half = 0.5 if old.layout.learner.probabilistic else 1.0
    model = _with_outputs(model, *outputs, half)
    like = replace(checkpoint.freshest[0], age=predictor.age)
    freshest = [rule.from_formula(model, like) for rule in layout.rules]
    withheld = [any(checkpoint.withheld)] * len(freshest)
    cache = layout.first_snapshots(freshest)
    return replace(checkpoint, freshest=freshest, cache=cache, withheld=withheld), [*pairs]


def _lasting(old: CompiledTask, new: CompiledTask) -> dict[str, tuple[_Place, _Place]]:
    before = dict(_columns(old))
    return {
        name: (before[name], place)
        for name, place in _columns(new)
        if name in before and before[name].kind == place.kind
    }


def _with_columns(
    model: Formula, pairs: Iterable[tuple[_Place, _Place]], new: CompiledTask
) -> Formula:
    is_scaled = new.layout.learner.traits.self_scaling
    # Standardised, a sign is the same as the second value's column, and minus the first's.
    half = 0.5 if is_scaled else 1.0
    weights = np.zeros((len(model.bias), new.encoder.width))
    center, scale = np.zeros((2, new.encoder.dense_width * is_scaled))
    hidden = model.hidden and model.hidden._replace(
        weights=np.zeros((len(model.hidden.bias), len(center)))
    )
    for then, now in pairs:
        weights[:, now.at] = _moved(model.weights, then, now, half)
        if now.at.start < len(center):
            if hidden and model.hidden:
                hidden.weights[:, now.at] = _moved(model.hidden.weights, then, now, half)
            centers = _unfolded(model.center[then.at], then, 0.5) + then.is_sign / 2
            center[now.at] = _refolded(centers, then, now, 0.5)
            scales = _in_order(abs(_unfolded(model.scale[then.at], then, 0.5)), then, now, 0.0)
            scale[now.at] = scales.sum() if now.is_sign else scales
    return Formula(weights, model.bias, center, scale, model.clip, hidden)


def _with_outputs(model: Formula, then: _Place, now: _Place, half: float) -> Formula:
    def by_output(numbers: Floats) -> Floats:
        each = _unfolded(numbers.T, then, half)
        return _refolded(each, then, now, half, fill=each.mean(axis=-1, keepdims=True)).T

    hidden = model.hidden and model.hidden._replace(output=by_output(model.hidden.output))
    return replace(
        model, weights=by_output(model.weights), bias=by_output(model.bias), hidden=hidden
    )


def _moved(weights: Floats, then: _Place, now: _Place, half: float) -> Floats:
    return _refolded(_unfolded(weights[:, then.at], then, half), then, now, half)


def _unfolded(numbers: Floats, place: _Place, half: float) -> Floats:
    """With one for each key, along the last axis."""
    return numbers * [-half, half] if place.is_sign else numbers


def _refolded(
    numbers: Floats, then: _Place, now: _Place, half: float, fill: Floats | float = 0.0
) -> Floats:
    numbers = _in_order(numbers, then, now, fill)
    return np.diff(numbers) / (2 * half) if now.is_sign else numbers


def _in_order(numbers: Floats, then: _Place, now: _Place, fill: Floats | float) -> Floats:
    positions = {key: position for position, key in enumerate(then.keys)}
    sources = np.array([positions.get(key, -1) for key in now.keys])
    return np.where(sources >= 0, numbers[..., sources], fill)


def _outputs(compiled: CompiledTask) -> _Place:
    keys: Sequence[Hashable] = [*map(spelling, compiled.classes)] or range(1)
    return _Place(keys, slice(0, compiled.layout.learner.outputs))


def _columns(compiled: CompiledTask) -> Iterator[tuple[str, _Place]]:
    starts = {True: 0, False: compiled.encoder.dense_width}
    for feature in compiled.task.features:
        columns = columns_for(feature, False)
        is_dense, keys = isinstance(columns, DenseColumns), _keys(feature)
        at = slice(starts[is_dense], starts[is_dense] + columns.width)
        starts[is_dense] = at.stop
        buckets = None if keys else columns.width
        kind = meaning(feature), is_dense, buckets
        yield feature.name, _Place(keys or range(columns.width), at, kind)


def _keys(feature: Feature) -> Sequence[Hashable]:
    """Empty for columns that only their position tells apart."""
    if isinstance(feature, Vector):
        return feature.keep or range(feature.first, feature.first + feature.size)
    return [*map(spelling, feature.values or ())] if isinstance(feature, Category) else ()
