"""Writes an ONNX graph one operator at a time.

It uses old operators only, since runtimes for phones and browsers lack others.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from gossip_learning.protocol.errors import unused

ML = "ai.onnx.ml"
OPSETS, IR_VERSION = {"": 13, ML: 2}, 7


class Graph:
    """A value is known by its name. An array that is given in place of one becomes a constant."""

    def __init__(self, reserved: Iterable[str], real: type) -> None:
        """No inner value gets one of the `reserved` names. Fractions have the type `real`."""
        self.real = real
        self._reserved = set(reserved)
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []
        self._inputs: list[ValueInfoProto] = []
        self._outputs: list[ValueInfoProto] = []

    def input(self, name: str, kind: type, width: int) -> str:
        self._inputs.append(_described(name, kind, width))
        return name

    def output(self, name: str, value: str, kind: Any, *shape: int) -> None:
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_described(name, kind, *shape))

    def add(self, operator: str, *values: Any, **attributes: Any) -> str:
        given = [value if isinstance(value, str) else self._constant(value) for value in values]
        name = unused(f"{operator}_{len(self._nodes)}", self._reserved)
        self._nodes.append(helper.make_node(operator, given, [name], **attributes))
        return name

    def cast(self, value: str, given: type, wanted: type) -> str:
        element = helper.np_dtype_to_tensor_dtype(np.dtype(wanted))
        return value if given is wanted else self.add("Cast", value, to=element)

    def packed(self, title: str, about: Mapping[str, str]) -> bytes:
        model = helper.make_model(
            helper.make_graph(self._nodes, title, self._inputs, self._outputs, self._constants),
            opset_imports=[helper.make_opsetid(*each) for each in OPSETS.items()],
            ir_version=IR_VERSION,
            producer_name="gossip-learning",
        )
        helper.set_model_props(model, dict(about))
        return bytes(model.SerializeToString())

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(self.real) if array.dtype.kind == "f" else array
        name = unused(f"constant_{len(self._constants)}", self._reserved)
        self._constants.append(numpy_helper.from_array(array, name))
        return name


def _described(name: str, kind: Any, *shape: int) -> ValueInfoProto:
    element = helper.np_dtype_to_tensor_dtype(np.dtype(kind))
    return helper.make_tensor_value_info(name, element, ["rows", *shape])
