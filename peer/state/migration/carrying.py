"""Records and a model in the terms of another task.

Values and columns go by their features' names, and outputs by class. As far as the new task allows,
the model predicts what it did. New columns start at zero, and a new class at the mean of the old
ones, where it never wins. Hidden units go by their number.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gossip_learning.peer.state.checkpoint import Checkpoint, ModelCheckpoint, PaperCheckpoint
from gossip_learning.protocol.errors import InputError, counted, listing, quoted
from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.optimiser.alone import OwnModel
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.per_peer import Floats, stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Category, Feature, Task, Time, Vector
from gossip_learning.protocol.task.spellings import is_missing, spelling
from gossip_learning.protocol.task.times import WIDTHS


def carry_records(
    held: Sequence[Record], new: CompiledTask, randomised_for: Task | None
) -> tuple[list[Record], list[str]]:
    """The records, and what is lost of them, in words that show no value.

    A randomised copy's values stay as they are, or are lost: they mean what that task made them.
    """
    features = {feature.name: feature for feature in new.task.features}
    meanings = {each.name: _meaning(each) for each in (randomised_for or new.task).features}
    usable = {name for name, each in features.items() if meanings.get(name) == _meaning(each)}
    records: list[Record] = []
    lost: Counter[str] = Counter()
    for record in held:
        if not has_a_place(record, new):
            continue
        values: dict[str, object] = {} if randomised_for else dict.fromkeys(features)
        for name, value in record["features"].items():
            if name in usable:
                fitted = _fitted(value, features[name], is_copy=bool(randomised_for))
                values[name] = fitted if _is_taken(new.encoder.columns[name].read, fitted) else None
            lost[name] += _amount(values.get(name)) < _amount(value)
        records.append(record | {"features": values})
    losses = []
    if unlabelled := len(held) - len(records):
        losses.append(f"{counted(unlabelled, 'record')} with another label")
    if lost := +lost:
        names = (f"{quoted(name)} in {counted(count, 'record')}" for name, count in lost.items())
        losses.append(f"the value of {listing(names)}")
    return records, losses


def has_a_place(record: Record, new: CompiledTask) -> bool:
    return _is_taken(new.encoder.label, record["label"])


def _meaning(feature: Feature) -> tuple[object, ...]:
    """What must stay for its encoded values to mean the same."""
    return feature.kind, getattr(feature, "cut", None), getattr(feature, "first", None)


def _fitted(value: object, feature: Feature, is_copy: bool) -> object:
    """A vector at its new size. What a list or a copy does not have is missing, and not zero."""
    if not (isinstance(feature, Vector) and isinstance(value, list | dict)):
        return value
    if isinstance(value, list):
        return (value + [None] * (feature.size - len(value)))[: feature.size]
    indices = range(feature.first, feature.first + feature.size)
    unknown = dict.fromkeys(map(str, feature.indices)) if is_copy else {}
    return unknown | {key: x for key, x in value.items() if key.isdecimal() and int(key) in indices}


def _is_taken(read: Callable[[object], object], value: object) -> bool:
    try:
        read(value)
    except InputError:
        return False
    return True


def _amount(value: object) -> int:
    """How many numbers or texts it holds."""
    if isinstance(value, dict | list):
        return sum(map(_amount, value.values() if isinstance(value, dict) else value))
    return not is_missing(value)


class _Place(NamedTuple):
    """Where a feature's columns, or the outputs, are. Two keys may share one, as its sign."""

    keys: Sequence[Hashable]
    at: slice
    # Where this differs, keys mean different things.
    kind: object = None
    # Whether a record has just one of the keys.
    is_choice: bool = False

    @property
    def is_sign(self) -> bool:
        return bool(len(self.keys) > self.at.stop - self.at.start)


def obstacle(old: CompiledTask, new: CompiledTask) -> str | None:
    """Why no weight applies any more."""
    before, after = _outputs(old).keys, _outputs(new).keys
    if old.learner.is_model != new.learner.is_model:
        return f"{old.task.learner.name}'s weights mean nothing to {new.task.learner.name}"
    if not (old.learner.has_formula and new.learner.has_formula) and _sense(old) != _sense(new):
        return (
            "the parameters of a plug-in's model suit only the same code, settings, features and "
            "label, so the model is learned again from the records"
        )
    if len(set(before) & set(after)) < min(len(after), 2):
        return "the weights were for another label"
    return None if lasting(old, new) else "the weights were for other features"


def _sense(compiled: CompiledTask) -> tuple[object, ...]:
    task, of_the_optimiser = compiled.task, Model.defaults
    settings = task.learner.settings | dict(of_the_optimiser)
    return task.learner.name, compiled.learner.code_digest, settings, task.features, task.label


def answering_model(stored: Checkpoint, compiled: CompiledTask) -> OwnModel | None:
    match stored:
        case ModelCheckpoint(own=OwnModel() as own):
            return own
        case ModelCheckpoint(shared=(_, cache), is_ready=True):
            shared = Predictor(compiled.layout, [cache])
        case PaperCheckpoint():
            shared = Predictor(compiled.layout, stored.cache)
        case _:
            return None
    return OwnModel([shared.freshest], shared.age, stored.records) if shared.age else None


def carry_checkpoint(
    stored: Checkpoint, answering: OwnModel, old: CompiledTask, new: CompiledTask, held: int
) -> Checkpoint:
    """For a peer that now has `held` records. There must be no `obstacle`."""
    model, layout = _carry_model(answering.voters[0], old, new), new.layout
    if isinstance(stored, PaperCheckpoint):
        assert isinstance(layout, ColumnLayout)
        slices = layout.slices_of(model, answering.age)
        cache, withheld = [stacked([each]) for each in slices], [any(stored.withheld)] * len(slices)
        return replace(stored, freshest=slices, cache=cache, withheld=withheld)
    assert isinstance(stored, ModelCheckpoint)
    if past := stored.past:
        assert isinstance(old.layout, FlatLayout)
        assert isinstance(layout, FlatLayout)
        earlier = _carry_model(old.layout.formula(past.parameters), old, new)
        past = past._replace(parameters=layout.parameters(earlier))
        if old.classes and past.label is not None:
            places = {name: place for place, name in enumerate(new.classes)}
            past = past._replace(label=places.get(old.classes[int(past.label)]))
    # It answers until the swarm has learned the new task. A lone peer's goes on learning.
    own = OwnModel([model], answering.age, answering.records)
    own = replace(own, steps=0) if own.records <= held else own
    return ModelCheckpoint(stored.peers, 0, own, past=past, code=new.code)


def _carry_model(model: Formula, old: CompiledTask, new: CompiledTask) -> Formula:
    if not new.learner.has_formula:
        return model
    then, now = _outputs(old), _outputs(new)
    # Softmax goes by the difference of two scores, and one class against the rest by each alone.
    half = 0.5 if old.learner.probabilistic else 1.0

    def by_output(numbers: Floats) -> Floats:
        by_class = numbers.T * [-half, half] if then.is_sign else numbers.T
        by_class = _in_order(by_class, then, now, fill=by_class.mean(axis=-1, keepdims=True))
        return (np.diff(by_class) / (2 * half) if now.is_sign else by_class).T

    model = _with_columns(model, old, new)
    hidden = model.hidden and model.hidden._replace(output=by_output(model.hidden.output))
    weights, bias = by_output(model.weights), by_output(model.bias)
    return replace(model, weights=weights, bias=bias, hidden=hidden)


def lasting(old: CompiledTask, new: CompiledTask) -> dict[str, tuple[_Place, _Place]]:
    """The features that keep their weights, with their old and their new columns."""
    before = {each.name: _place(each, old) for each in old.task.features}
    after = {each.name: _place(each, new) for each in new.task.features}
    pairs = {name: (before[name], after[name]) for name in after if name in before}
    return {name: (then, now) for name, (then, now) in pairs.items() if then.kind == now.kind}


def _with_columns(model: Formula, old: CompiledTask, new: CompiledTask) -> Formula:
    """A category's weights are worked out afresh, from what each of its values adds to a score."""
    center, scale = np.zeros((2, new.encoder.dense_width * new.learner.is_model))
    layer, weights, bias = model.hidden, model.weights, model.bias
    if layer:  # its units are moved as further outputs
        padded = np.pad(layer.weights, [(0, 0), (0, weights.shape[1] - len(model.center))])
        weights, bias = np.vstack([weights, padded]), np.append(bias, layer.bias)
    moved = np.zeros((len(weights), new.encoder.width))
    for then, now in lasting(old, new).values():
        is_scaled = now.at.start < len(center)
        if then.is_choice and then.keys != now.keys and now.at.start < new.encoder.dense_width:
            effects = _in_order(weights[:, then.at] @ _choices(model, then).T, then, now)
            moved[:, now.at] = np.diff(effects) / 2 if now.is_sign else effects
            bias = bias + effects.mean(axis=1) * (now.is_sign and is_scaled)
            scale[now.at] = 1.0
        else:
            moved[:, now.at] = _in_order(weights[:, then.at], then, now)
            for ours, theirs in ((center, model.center), (scale, model.scale)) if is_scaled else ():
                ours[now.at] = _in_order(theirs[then.at], then, now)
    outputs = len(model.bias)
    layer = layer and layer._replace(weights=moved[outputs:, : len(center)], bias=bias[outputs:])
    return Formula(moved[:outputs], bias[:outputs], center, scale, model.clip, layer)


def _choices(model: Formula, place: _Place) -> Floats:
    """What the model makes of a category's columns, for each of its values."""
    codes = np.array([[-1.0], [1.0]]) if place.is_sign else np.eye(len(place.keys))
    own = replace(model, center=model.center[place.at], scale=model.scale[place.at])
    return own.standardised(codes)


def _in_order(numbers: Floats, then: _Place, now: _Place, fill: Floats | float = 0.0) -> Floats:
    if then.keys == now.keys:
        return numbers
    positions = {key: position for position, key in enumerate(then.keys)}
    sources = np.array([positions.get(key, -1) for key in now.keys])
    return np.where(sources >= 0, numbers[..., sources], fill)


def _outputs(compiled: CompiledTask) -> _Place:
    keys: Sequence[Hashable] = [*map(spelling, compiled.classes)] or range(1)
    return _Place(keys, slice(0, compiled.learner.outputs))


def _place(feature: Feature, compiled: CompiledTask) -> _Place:
    """Columns that are no indices and no listed values are told apart only by their position."""
    at, listed = compiled.encoder.places[feature.name], getattr(feature, "values", None) or ()
    keys: Sequence[Hashable]
    keys = feature.indices if isinstance(feature, Vector) else [*map(spelling, listed)]
    if isinstance(feature, Time):
        keys = [(part, column) for part in feature.parts for column in range(WIDTHS[part])]
    width, is_dense = at.stop - at.start, at.start < compiled.encoder.dense_width
    kind = _meaning(feature), is_dense, None if keys else width
    return _Place(keys or range(width), at, kind, isinstance(feature, Category))
