"""The API's OpenAPI description, with the names and classes of the peer's own task."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, TypeAlias

from pydantic import TypeAdapter

from gossip_learning.peer.http.server import Route
from gossip_learning.peer.http.shapes import Failure, Id, Query
from gossip_learning.protocol.task.schema import Category, Feature, Number, Sparse, Task, Vector
from gossip_learning.protocol.task.spellings import MAX_VALUE

Schema: TypeAlias = dict[str, Any]

_VALUE = {"type": ["number", "null"], "minimum": -MAX_VALUE, "maximum": MAX_VALUE}
_ERRORS = {
    400: "The request is wrong; the message says where",
    401: "The bearer token is missing or wrong",
    403: "The request came from another site's page",
    404: "No record with that id is held",
    408: "The body took too long",
    413: "The body is too large",
    415: "The body is compressed",
    501: "The peer lacks the extra onnx",
    503: "There is no trained model yet",
    507: "The store cannot be written; nothing changed",
}


def describe(routes: Sequence[Route], task: Task) -> Schema:
    named: Schema = {}

    def content(shape: Any) -> Schema:
        """Text stands for a media type that is not JSON."""
        if isinstance(shape, str):
            return {"content": {shape: {}}}
        # Within a list, a model is named too.
        schema = TypeAdapter(list[shape]).json_schema(ref_template="#/components/schemas/{model}")
        named.update(schema.get("$defs", {}))
        return {"content": {"application/json": {"schema": schema["items"]}}}

    paths: Schema = {}
    query, failure = Query.model_json_schema()["properties"], content(Failure)
    for route in routes:
        summary = (route.handler.__doc__ or route.path).splitlines()[0]
        errors = {400, 401, 403, *route.errors, *((408, 413, 415) if route.body else ())}
        responses = {"200": {"description": summary} | content(route.answer)}
        responses |= {
            str(code): {"description": _ERRORS[code]} | failure for code in sorted(errors)
        }
        parameters = [{"name": name, "in": "query", "schema": query[name]} for name in route.query]
        if "{id}" in route.path:
            schema = TypeAdapter(Id).json_schema()
            parameters.append({"name": "id", "in": "path", "required": True, "schema": schema})
        operation: Schema = {"summary": summary, "parameters": parameters, "responses": responses}
        if route.body:
            operation["requestBody"] = {"required": True} | content(route.body)
        paths.setdefault(route.path, {})[route.method.lower()] = operation
    label = {"enum": task.label.classes} if task.label.classes else _VALUE | {"type": "number"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "gossip-learning peer", "version": version("gossip-learning")},
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": named | {"Features": _features(task), "Label": label},
        },
        "security": [{"token": []}, {}],
        "paths": paths,
    }


def _features(task: Task) -> Schema:
    """By name, or else in order."""
    schemas = {feature.name: _feature(feature) for feature in task.features}
    properties = {name: Schema() for name in task.ignored} | schemas
    named = {"type": "object", "properties": properties, "additionalProperties": False}
    listed = {"type": "array", "prefixItems": [*schemas.values()]} | _exactly(len(schemas))
    return {"anyOf": [named, *(schemas.values() if task.sole_vector else [listed])]}


def _feature(feature: Feature) -> Schema:
    if isinstance(feature, Number):
        return _VALUE
    if isinstance(feature, Vector | Sparse):
        schema = {
            "type": ["array", "object", "null"],
            "items": _VALUE,
            "additionalProperties": _VALUE,
        }
        if isinstance(feature, Sparse):
            return schema
        return schema | _exactly(feature.size) | {"propertyNames": {"pattern": "^[0-9]+$"}}
    examples = feature.values if isinstance(feature, Category) else None
    return {"type": ["string", "number", "boolean", "null"], "examples": examples or []}


def _exactly(items: int) -> Schema:
    return {"minItems": items, "maxItems": items}
