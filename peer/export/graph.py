"""What the encoder, the formula and the predictor do, as an ONNX graph.

Some runtimes for phones and browsers lack double precision. So it is used only where single
precision would round too much, as it would Unix times, dates and longitudes. Only the task and the
model decide that, and the file holds both anyway. So a type shows no record.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from onnx import GraphProto, ValueInfoProto, helper, numpy_helper

from gossip_learning.protocol.errors import InputError, unused
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.columns import DenseColumns
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.schema import Category, Label, Number, Task, Vector
from gossip_learning.protocol.task.spellings import Scalar, spelling
from gossip_learning.protocol.task.typical import spread_of

ML = "ai.onnx.ml"
# Old operators only, since runtimes for phones and browsers lack others.
OPSETS, IR_VERSION = {"": 13, ML: 2}, 7
OUTPUTS = ("label", "probabilities")
# Single precision must have so many steps in one standard deviation. With weights up to `STEEP`,
# rounding then moves a probability by about 0.0001 at most.
STEPS_IN_A_DEVIATION, STEEP = 1 << 13, 10.0
# A cut's last digit shows how finely the values are measured. It must have so many steps.
STEPS_IN_A_DIGIT = 16

_Reader = Callable[[object], object]


class Graph:
    """A value is known by its name. An array that is given in place of one becomes a constant."""

    def __init__(self, title: str, reserved: Iterable[str], real: type) -> None:
        """No inner value gets one of the `reserved` names. Fractions have the type `real`."""
        self.real = real
        self._reserved = set(reserved)
        self._proto = GraphProto(name=title)

    def input(self, name: str, kind: type, width: int) -> str:
        self._proto.input.append(_described(name, kind, width))
        return name

    def output(self, name: str, value: str, kind: Any, *shape: int) -> None:
        self._proto.node.append(helper.make_node("Identity", [value], [name]))
        self._proto.output.append(_described(name, kind, *shape))

    def add(self, operator: str, *values: Any, **attributes: Any) -> str:
        given = [value if isinstance(value, str) else self._constant(value) for value in values]
        name = unused(f"{operator}_{len(self._proto.node)}", self._reserved)
        self._proto.node.append(helper.make_node(operator, given, [name], **attributes))
        return name

    def cast(self, value: str, given: type, wanted: type) -> str:
        element = helper.np_dtype_to_tensor_dtype(np.dtype(wanted))
        return value if given is wanted else self.add("Cast", value, to=element)

    def packed(self, about: dict[str, str]) -> bytes:
        model = helper.make_model(
            self._proto,
            opset_imports=[helper.make_opsetid(*each) for each in OPSETS.items()],
            ir_version=IR_VERSION,
            producer_name="gossip-learning",
        )
        helper.set_model_props(model, about)
        return bytes(model.SerializeToString())

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(self.real) if array.dtype.kind == "f" else array
        name = unused(f"constant_{len(self._proto.initializer)}", self._reserved)
        self._proto.initializer.append(numpy_helper.from_array(array, name))
        return name


def _described(name: str, kind: Any, *shape: int) -> ValueInfoProto:
    element = helper.np_dtype_to_tensor_dtype(np.dtype(kind))
    return helper.make_tensor_value_info(name, element, ["rows", *shape])


def build(task: Task, model: Formula, threshold: float) -> Graph:
    encoder, classes = Encoder(task, for_model=True), task.label.classes
    places, width = encoder.places, encoder.dense_width
    # An input cannot share its name with an output.
    names = {
        name: unused(name, {*OUTPUTS, *places}) if name in OUTPUTS else name for name in places
    }
    numbers = [each for each in task.features if isinstance(each, Number | Vector)]
    kinds = {each.name: _input_type(each, task.label, model, places[each.name]) for each in numbers}
    real = np.float64 if np.float64 in kinds.values() else _label_type(task.label, model)
    graph = Graph(task.name, {*OUTPUTS, *names.values()}, real)
    dense, terms = [], []
    for feature in task.features:
        name, columns = names[feature.name], encoder.columns[feature.name]
        if isinstance(feature, Number | Vector):
            dense.append(_numbers(graph, name, feature, kinds[feature.name]))
        elif isinstance(feature, Category) and feature.values:
            place = _place_among(graph, name, feature.values, columns.read)
            if isinstance(columns, DenseColumns):
                codes = [*map(columns.read, [*feature.values, None])]
                dense.append(graph.add("Gather", codes, place))
            else:
                weights: Any = sum(term.weights[:, places[feature.name]] for term in model.terms)
                terms.append(graph.add("Gather", np.pad(weights.T, [(0, 1), (0, 0)]), place))
    if dense:
        x = graph.add("Concat", *dense, axis=1)
        if model.clip is None:  # such a learner's encoder reads a missing value as zero
            x = _without_nan(graph, x)
        terms += (each for term in model.terms for each in _dense_terms(graph, x, term, width))
    scores = graph.add("Sum", *terms, sum(term.bias for term in model.terms))
    if classes:
        _answer_a_class(graph, scores, classes, threshold)
    else:
        graph.output("label", graph.add("Squeeze", scores, [1]), real)
    return graph


def _numbers(graph: Graph, name: str, feature: Number | Vector, kind: type) -> str:
    x = graph.input(name, kind, feature.size if isinstance(feature, Vector) else 1)
    x = graph.cast(x, kind, graph.real)
    if isinstance(feature, Vector) and feature.keep:
        x = graph.add("Gather", x, np.subtract(feature.keep, feature.first), axis=1)
    if feature.cut is None:
        return x
    # The cut is rounded as the input was, so that a value equal to it is not above it.
    sides = graph.add("Where", graph.add("Greater", x, kind(feature.cut)), 1.0, -1.0)
    return graph.add("Where", graph.add("IsNaN", x), x, sides)


def _place_among(graph: Graph, name: str, values: Sequence[Scalar], read: _Reader) -> str:
    """A missing or unlisted category gets the place after the last."""
    places = {text: at for at, value in enumerate(values) for text in _spellings(value, read)}
    found = graph.add(
        "LabelEncoder",
        graph.input(name, object, 1),
        domain=ML,
        keys_strings=list(places),
        values_int64s=list(places.values()),
        default_int64=len(values),
    )
    return graph.add("Squeeze", found, [1])


def _spellings(value: Scalar, read: _Reader) -> Iterator[str]:
    """Those that programs write, if a peer reads them so too. ONNX compares strings exactly."""
    usual = spelling(value)
    cases = usual.lower(), usual.upper(), usual.title(), usual.capitalize()
    for text in (str(value), usual, f"{usual}.0", *cases):
        with suppress(InputError):
            if read(text) == read(value):
                yield text


def _without_nan(graph: Graph, x: str) -> str:
    return graph.add("Where", graph.add("IsNaN", x), 0.0, x)


def _dense_terms(graph: Graph, x: str, model: Formula, width: int) -> list[str]:
    z = x
    if model.clip is not None:
        # In two steps, since one number of single precision would round the center.
        rounded: Any = model.center.astype(graph.real)
        z = graph.add("Sub", graph.add("Sub", x, rounded), model.center - rounded)
        z = graph.add("Mul", z, 1 / np.where(model.scale > 0, model.scale, np.inf))
        z = graph.add("Clip", _without_nan(graph, z), -float(model.clip), float(model.clip))
    terms = [graph.add("MatMul", z, model.weights[:, :width].T)]
    if layer := model.hidden:
        z = graph.add("Clip", z, -float(layer.clip), float(layer.clip))
        levels = graph.add("Add", graph.add("MatMul", z, layer.weights.T), layer.bias)
        units = graph.add("Sub", graph.add("Abs", levels), float(layer.offset))
        terms.append(graph.add("MatMul", units, layer.output.T))
    return terms


def _answer_a_class(graph: Graph, scores: str, classes: Sequence[Scalar], threshold: float) -> None:
    is_two = len(classes) == 2
    each = graph.add("Mul", scores, [-0.5, 0.5]) if is_two else scores
    chances = graph.add("Softmax", each, axis=1)
    if not is_two:
        place = graph.add("ArgMax", scores, axis=1, keepdims=0)
    else:
        measure, least = (scores, 0.0) if threshold == EVEN else (chances, float(threshold))
        is_second = graph.add("GreaterOrEqual", graph.add("Gather", measure, -1, axis=1), least)
        place = graph.add("Where", is_second, 1, 0)
    labels = _labels(classes)
    graph.output("label", graph.add("Gather", labels, place), labels.dtype)
    chances = graph.cast(chances, graph.real, np.float32)
    graph.output("probabilities", chances, np.float32, len(classes))


def _labels(classes: Sequence[Scalar]) -> Any:
    """Booleans and whole numbers stay what they are. Any other classes become strings."""
    labels = np.array(classes)
    if len({*map(type, classes)}) == 1 and labels.dtype.kind in "bi":
        return labels
    return np.array([*map(str, classes)], object)


def _input_type(feature: Number | Vector, label: Label, model: Formula, at: slice) -> type:
    """A personal or an earlier model may look more closely at a number than the task says."""
    spreads = [spread_of(feature), *((term.center[at], term.scale[at]) for term in model.terms)]
    if feature.cut is not None:
        decimals = -int(Decimal(repr(feature.cut)).normalize().as_tuple().exponent)
        digit = 10.0 ** -max(decimals, 0)
        return _type_for([*spreads, (feature.cut, digit * STEPS_IN_A_DEVIATION / STEPS_IN_A_DIGIT)])
    if model.clip is not None:
        # A model that was carried over to wider units shows its own only by steep weights.
        weights = [model.weights[:, at] / (1.0 if label.classes else spread_of(label)[1] or 1.0)]
        weights += [model.hidden.weights[:, at]] if model.hidden else []
        excess = abs(np.vstack(weights) / STEEP).max(axis=0, initial=1)
        spreads.append((abs(model.center[at]) + model.scale[at], model.scale[at] / excess))
    return _type_for(spreads)


def _label_type(label: Label, model: Formula) -> type:
    """A predicted number lies around the bias, about as far as the weights reach."""
    bias = sum(term.bias for term in model.terms)
    reach = sum(abs(term.weights).sum() for term in model.terms)
    return np.float32 if label.classes else _type_for([spread_of(label), (bias, reach)])


def _type_for(spreads: Sequence[tuple[Any, Any]]) -> type:
    """For sizes of values, each with a standard deviation. A deviation of zero asks for nothing."""
    for size, deviation in spreads:
        step = np.spacing(np.abs(size)) * 2**29  # single precision has 29 bits fewer
        if np.any((deviation > 0) & (deviation < STEPS_IN_A_DEVIATION * step)):
            return np.float64
    return np.float32
