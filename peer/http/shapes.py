"""What the peer's routes take and answer. The OpenAPI description is made from these."""

from typing import Annotated, Any, NotRequired

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, SkipValidation
from typing_extensions import TypeAliasType, TypedDict

from gossip_learning.peer.http import MAX_BATCH
from gossip_learning.peer.status import Prediction
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.task.spellings import LONGEST_ID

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
    weights: list[list[float]]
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
