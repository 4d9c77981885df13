"""A model as an ONNX file, for devices and languages that run no peer."""

import json
from typing import Any

from gossip_learning.protocol.errors import InputError, NoLibraryError, listing, quoted
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.task.schema import Number, Task, Time, Vector


def as_onnx(table: dict[str, Any], threshold: float) -> bytes:
    """`table` is what `/v1/model` shows. Its learner need not be installed."""
    task = Task.from_dict(table["task"] | {"learner": {}})
    if "parameters" in table:
        raise InputError(
            f"ONNX cannot run the code of the model {quoted(table['task']['learner']['name'])}; "
            "GET /v1/model gives its parameters for use elsewhere"
        )
    if times := [quoted(each.name) for each in task.features if isinstance(each, Time)]:
        raise InputError(
            f"ONNX cannot read a feature of the kind time, and this task has {listing(times)}; "
            "GET /v1/model gives the weights for use elsewhere"
        )
    others = [each for each in task.features if not isinstance(each, Number | Vector)]
    if hashed := [quoted(each.name) for each in others if not getattr(each, "values", None)]:
        raise InputError(
            f"ONNX cannot hash features as a peer does, and this task hashes {listing(hashed)}; "
            "GET /v1/model gives the weights for use elsewhere"
        )
    try:
        from gossip_learning.peer.export.graph import build
    except ModuleNotFoundError:
        raise NoLibraryError(
            "writing ONNX needs the package onnx: pip install 'gossip-learning[onnx]'"
        ) from None
    about = {"fingerprint": table["fingerprint"], "model_age": str(table["model_age"])}
    graph = build(task, Formula.from_dict(table), threshold)
    return graph.packed(about | {"task": json.dumps(table["task"])})
