"""What the peer's routes take and answer, and the OpenAPI description that is made from it."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, Any, NotRequired, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, SkipValidation, TypeAdapter
from typing_extensions import TypeAliasType, TypedDict

from gossip_learning.peer.http import MAX_BATCH
from gossip_learning.peer.http.server import Route
from gossip_learning.peer.status import Prediction
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.task.schema import Category, Feature, Number, Sparse, Task, Vector
from gossip_learning.protocol.task.spellings import LONGEST_ID, MAX_VALUE

# These depend on the task. Its encoder checks them, and the description fills them in.
Features = TypeAliasType("Features", Any)
Label = TypeAliasType("Label", Any)

Id = Annotated[str, Field(min_length=1, max_length=LONGEST_ID)]
Personal = Annotated[bool, Field(description="Correct by this peer's records. Needs the token")]
Threshold = Annotated[
    float,
    Field(description="Of two classes, the probability from which the second is answered"),
    Field(json_schema_extra={"minimum": 0, "maximum": 1}),  # checked along with the task
]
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


class Query(BaseModel):
    voters: bool = Field(False, description="Add the cached models")
    personal: Personal = False
    early: bool = Field(False, description="Also a swarm's model that is not yet worth asking")
    threshold: Threshold = EVEN
    after: str = Field("", description="The `next` of the page before")


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Question(_Body):
    instances: list[Features] = Field(max_length=MAX_BATCH)
    voted: bool = Field(False, description="Let the model cache vote. Not with personal or explain")
    personal: Personal = False
    threshold: Threshold = EVEN
    explain: bool = Field(False, description="Add contributions and base, which sum to the score")


class Record(_Body):
    features: Features
    label: Label
    id: SkipValidation[Id | int | None] = Field(None, description="Replaces its earlier record")


class Records(_Body):
    records: list[SkipValidation[Record]] = Field(max_length=MAX_BATCH)
    more: bool = Field(False, description="Keep none until a request without this completes them")
    upload: str | None = Field(None, description="From the answer to the part before")


class Answer(TypedDict):
    predictions: list[Prediction]
    model_age: NonNegativeInt
    notes: NotRequired[list[str]]


class Held(TypedDict):
    records: NonNegativeInt


class Uploading(Held):
    upload: str


class Page(Held):
    ids: list[Id]
    next: str | None


class Hidden(TypedDict):
    weights: list[list[float]]
    bias: list[float]
    output: list[list[float]]
    offset: float
    clip: float


class Formula(TypedDict):
    # A plug-in's `Model` has the next two in place of weights.
    weights: NotRequired[list[list[float]]]
    parameters: NotRequired[list[float]]
    gain: NotRequired[float]
    bias: list[float]
    center: list[float]
    scale: list[float]
    clip: float | None
    hidden: NotRequired[Hidden]


class Model(Formula):
    model_age: NonNegativeInt
    task: dict[str, Any]
    fingerprint: str
    correction: NotRequired[Formula]
    voters: NotRequired[list[Formula]]


class Health(TypedDict):
    status: str


class Failure(TypedDict):
    error: str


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
    if feature.kind == "time":
        return {"type": ["string", "null"], "examples": ["2024-03-31T17:45:00"]}
    examples = feature.values if isinstance(feature, Category) else None
    return {"type": ["string", "number", "boolean", "null"], "examples": examples or []}


def _exactly(items: int) -> Schema:
    return {"minItems": items, "maxItems": items}
