"""What a peer answers: plain dicts, which the API's description is made from."""

from typing import Annotated, NotRequired, TypeAlias

from pydantic import Field, NonNegativeInt
from typing_extensions import TypedDict  # pydantic refuses the one of Python 3.11

from gossip_learning.protocol.learning.trainer import Sharing
from gossip_learning.protocol.task.fit import Shares
from gossip_learning.protocol.task.spellings import Scalar

Count: TypeAlias = NonNegativeInt


class Prediction(TypedDict):
    label: Scalar
    score: float
    probabilities: NotRequired[dict[str, float]]
    # With `explain`. They add up to the score.
    base: NotRequired[float]
    contributions: NotRequired[dict[str, float]]
    notes: NotRequired[list[str]]


class Taught(TypedDict):
    records: Count
    pushed_out: Count
    notes: NotRequired[list[str]]


class Status(TypedDict):
    version: Annotated[str, Field(description="The release")]
    swarm: Annotated[str, Field(description="The task's name")]
    fingerprint: Annotated[str, Field(description="The task's hash")]
    code: Annotated[str | None, Field(description="A hash of a plug-in's code and model size")]
    host: Annotated[str, Field(description="The machine's name")]
    address: Annotated[str, Field(description="Where the peer listens for gossip")]
    seen_as: Annotated[str | None, Field(description="The address by which others know it")]
    period: Annotated[float, Field(description="The seconds of a cycle")]
    cycle: Annotated[Count, Field(description="Cycles since the start")]
    model_age: Annotated[Count, Field(description="Zero until a model is worth asking")]
    sharing: Annotated[Sharing, Field(description="Whether its steps reach the swarm's model")]
    records: Annotated[Count, Field(description="The records held")]
    pushed_out: Annotated[Count, Field(description="The records that --capacity has pushed out")]
    features: Annotated[dict[str, Shares], Field(description="How well the records fit the task")]
    estimated_peers: Annotated[Count, Field(description="Of the whole swarm")]
    estimated_records: Annotated[Count, Field(description="Of the whole swarm")]
    estimated_error: Annotated[float | None, Field(description="The swarm's, once it is trusted")]
    personal_helps: Annotated[bool | None, Field(description="Whether personal answers are better")]
    own_error: Annotated[float | None, Field(description="The swarm's model's, on these records")]
    personal_error: Annotated[float | None, Field(description="The personal model's, on the same")]
    capacity: Annotated[Count, Field(description="The most records that it holds")]
    epsilon: Annotated[float | None, Field(description="Its --epsilon")]
    keys: Annotated[list[str], Field(description="The ids of its keys")]
    view: Annotated[list[str], Field(description="The peers that it knows")]
    view_ages: Annotated[dict[str, float], Field(description="Seconds since the last news of each")]
    sent: Annotated[Count, Field(description="Datagrams sent")]
    sent_bytes: Annotated[Count, Field(description="Bytes of UDP payload sent")]
    send_errors: Annotated[Count, Field(description="Datagrams that could not be sent")]
    received: Annotated[Count, Field(description="Datagrams accepted")]
    rejected: Annotated[dict[str, Count], Field(description="Datagrams dropped, by reason")]
    refused_senders: Annotated[dict[str, Count], Field(description="Models refused, by sender")]
    reachable: Annotated[bool | None, Field(description="Whether others reach it")]
    problem: Annotated[str | None, Field(description="A sentence on what is wrong")]
