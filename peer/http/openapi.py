"""The API's OpenAPI description, with the names and classes of the peer's own task."""

from importlib.metadata import version
from typing import Any, TypeAlias

from gossip_learning.peer.http import MAX_BATCH
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.task.schema import Category, Feature, Number, Sparse, Task, Vector
from gossip_learning.protocol.task.spellings import LONGEST_ID, MAX_VALUE

Schema: TypeAlias = dict[str, Any]

BINARY = "application/octet-stream"
_COUNT = {"type": "integer", "minimum": 0}
_NUMBER = {"type": "number"}
_STRING = {"type": "string"}
_SCALAR = {"type": ["string", "number", "boolean"]}
_VALUE = {"type": ["number", "null"], "minimum": -MAX_VALUE, "maximum": MAX_VALUE}
_SWITCH = {"type": "boolean", "default": False}
_NOTES = {"type": "array", "items": _STRING}
_ID = {"type": "string", "minLength": 1, "maxLength": LONGEST_ID}
_EARLY = _SWITCH | {"description": "Give the swarm's model even if it is not yet worth asking"}
_PERSONAL = _SWITCH | {"description": "Correct the model by this peer's records. Needs the token"}
_THRESHOLD = _NUMBER | {"minimum": 0, "maximum": 1, "default": EVEN}
_ERRORS = {
    "400": "The request is wrong; the message says where",
    "401": "The bearer token is missing or wrong",
    "403": "The request came from another site's page",
    "404": "No record with that id is held",
    "408": "The body took too long",
    "413": "The body is too large",
    "415": "The body is compressed",
    "501": "The peer lacks the extra onnx",
    "503": "There is no trained model yet",
    "507": "The store cannot be written; nothing changed",
}


def describe(task: Task) -> Schema:
    features = _features(task)
    label = {"enum": list(task.label.classes)} if task.label.classes else _VALUE | _NUMBER
    instances = _array(features) | {"maxItems": MAX_BATCH}
    about = "Of two classes, the probability from which the second is answered"
    threshold = _THRESHOLD | {"description": about}
    question = _closed(
        {"instances": instances},
        voted=_SWITCH | {"description": "Let the model cache vote. Not with personal or explain"},
        personal=_PERSONAL,
        threshold=threshold,
        explain=_SWITCH | {"description": "Add contributions and base, which sum to the score"},
    )
    prediction = _object(
        {"label": _SCALAR, "score": _NUMBER},
        probabilities=_mapping(_NUMBER),
        contributions=_mapping(_NUMBER),
        base=_NUMBER,
    )
    answer = _object({"predictions": _array(prediction), "model_age": _COUNT}, notes=_NOTES)
    count, ok = _object({"records": _COUNT}), _object({"status": _STRING})
    name = _ID | {
        "type": ["string", "integer", "null"],
        "description": "Replaces its earlier record",
    }
    record = _closed({"features": features, "label": label}, id=name)
    many = _closed(
        {"records": _array(record) | {"maxItems": MAX_BATCH}},
        more=_SWITCH | {"description": "Keep none until a request without this completes them"},
        upload={"type": ["string", "null"], "description": "From the answer to the part before"},
    )
    records = {"oneOf": [record, many]}
    taught = _object({"records": _COUNT}, pushed_out=_COUNT, notes=_NOTES, upload=_STRING)
    page = _object({"ids": _array(_ID), "next": {"type": ["string", "null"]}, "records": _COUNT})
    ids = _operation("A page of the ids that are held", page)
    ids |= _query(after=_STRING | {"description": "The `next` of the page before"})
    forget = _operation("Forget one record", count, None, "404", "507")
    forget["parameters"] = [{"name": "id", "in": "path", "required": True, "schema": _ID}]
    model = _operation("The model", _model(), None, "503")
    model |= _query(voters=_SWITCH, personal=_PERSONAL, early=_EARLY)
    export = _operation("The model as an ONNX file", {}, None, "501", "503")
    export |= _query(personal=_PERSONAL, threshold=threshold)
    export["responses"]["200"]["content"] = {BINARY: {}}
    status = _operation("Counters and the view", _status())
    status |= _query(personal=_SWITCH | {"description": "Find out whether personal answers help"})
    metrics = _operation("Metrics", {})
    metrics["responses"]["200"] = {
        "description": "Prometheus text",
        "content": {"text/plain": {"schema": _STRING}},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "gossip-learning peer", "version": version("gossip-learning")},
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        "security": [{"token": []}, {}],
        "paths": {
            "/v1/predict": {"post": _operation("Predict locally", answer, question, "503")},
            "/v1/records": {
                "get": ids,
                "post": _operation("Add a record, or many: all or none", taught, records, "507"),
                "delete": _operation("Forget all records", count, None, "507"),
            },
            "/v1/records/{id}": {"delete": forget},
            "/v1/model": {"get": model},
            "/v1/model.onnx": {"get": export},
            "/v1/task": {"get": _operation("The task", {"type": "object"})},
            "/v1/status": {"get": status},
            "/metrics": {"get": metrics},
            "/healthz": {"get": _operation("Alive", ok)},
            "/readyz": {"get": _operation("Has a trained model", ok, None, "503")},
            "/openapi.json": {"get": _operation("This description", {"type": "object"})},
        },
    }


def _operation(summary: str, answer: Schema, body: Schema | None = None, *errors: str) -> Schema:
    def content(schema: Schema) -> Schema:
        return {"content": {"application/json": {"schema": schema}}}

    statuses = sorted({"400", "401", "403", *errors, *(("408", "413", "415") if body else ())})
    responses = {"200": {"description": summary} | content(answer)}
    for status in statuses:
        responses[status] = {"description": _ERRORS[status]} | content(_object({"error": _STRING}))
    request = {"requestBody": {"required": True} | content(body)} if body else {}
    return {"summary": summary, "responses": responses} | request


def _query(**schemas: Schema) -> Schema:
    return {"parameters": [{"name": n, "in": "query", "schema": s} for n, s in schemas.items()]}


def _features(task: Task) -> Schema:
    schemas = {feature.name: _feature(feature) for feature in task.features}
    ignored: dict[str, Schema] = {name: {} for name in task.ignored}
    named = _closed({}) | {"properties": ignored | schemas}
    if task.sole_vector:
        return {"anyOf": [named, *schemas.values()]}
    size = len(schemas)
    listed = {
        "type": "array",
        "prefixItems": [*schemas.values()],
        "minItems": size,
        "maxItems": size,
    }
    return {"anyOf": [named, listed]}


def _feature(feature: Feature) -> Schema:
    if isinstance(feature, Number):
        return _VALUE
    if isinstance(feature, Vector):
        listed = _array(_VALUE) | {"minItems": feature.size, "maxItems": feature.size}
        indexed = _mapping(_VALUE) | {"propertyNames": {"pattern": "^[0-9]+$"}}
        return {"anyOf": [listed, indexed, {"type": "null"}]}
    if isinstance(feature, Sparse):
        return {"anyOf": [_array(_VALUE), _mapping(_VALUE), {"type": "null"}]}
    examples = {"examples": list(feature.values or ())} if isinstance(feature, Category) else {}
    return {"type": [*_SCALAR["type"], "null"]} | examples


def _model() -> Schema:
    numbers = _array(_NUMBER)
    layer = {"weights": _array(numbers), "bias": numbers}
    linear = layer | {"center": numbers, "scale": numbers, "clip": {"type": ["number", "null"]}}
    hidden = _object(layer | {"output": _array(numbers), "offset": _NUMBER, "clip": _NUMBER})
    about: Schema = {"model_age": _COUNT, "task": {"type": "object"}, "fingerprint": _STRING}
    voters = _array(_object(linear, hidden=hidden))
    return _object(about | linear, hidden=hidden, correction=_object(linear), voters=voters)


def _status() -> Schema:
    counts = "cycle model_age records capacity sent sent_bytes send_errors received"
    counts += " estimated_peers estimated_records pushed_out"
    fields: Schema = dict.fromkeys(counts.split(), _COUNT)
    fields |= dict.fromkeys(("version", "swarm", "fingerprint", "host", "address"), _STRING)
    fields |= {"period": _NUMBER, "epsilon": {"type": ["number", "null"]}}
    fields |= {"reachable": {"type": ["boolean", "null"]}, "problem": {"type": ["string", "null"]}}
    errors = ("estimated_error", "own_error", "personal_error")
    fields |= {name: {"type": ["number", "null"]} for name in errors}
    fields |= {"personal_helps": {"type": ["boolean", "null"]}}
    fields |= {"refused_senders": _mapping(_COUNT), "view_ages": _mapping(_NUMBER)}
    fields |= {"sharing": {"enum": ["waiting", "learning", "resting"]}}
    shares = _object(dict.fromkeys(("missing", "unlisted", "outside"), _NUMBER))
    fields |= {"features": _mapping(shares), "seen_as": {"type": ["string", "null"]}}
    return _object(
        fields | {"keys": _array(_STRING), "view": _array(_STRING), "rejected": _mapping(_COUNT)}
    )


def _object(required: Schema, **optional: Schema) -> Schema:
    return {"type": "object", "properties": required | optional, "required": list(required)}


def _closed(required: Schema, **optional: Schema) -> Schema:
    return _object(required, **optional) | {"additionalProperties": False}


def _array(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _mapping(values: Schema) -> Schema:
    return {"type": "object", "additionalProperties": values}
