"""The task: all that peers agree on in advance. It holds rough units, and no record's value."""

import hashlib
import tomllib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self

import msgpack
import tomli_w
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.task.limits import MAX_PERIOD, MIN_PERIOD
from gossip_learning.protocol.task.spellings import MAX_VALUE, Scalar, spelling
from gossip_learning.protocol.validation import Checked, validated

FORMAT = 1
MAX_CLASSES = 256
MAX_COLUMNS = 1 << 20


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if not -MAX_VALUE <= bounds[0] <= bounds[1] <= MAX_VALUE:
        raise ValueError("a range is [low, high]")
    return bounds


def _apart(given: Any) -> Any:
    """One pair, or a list of pairs."""
    is_list = isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple)
    for pair in given if is_list else [given]:
        match pair:
            case [int() | float() as low, int() | float() as high] if bool not in map(type, pair):
                if -MAX_VALUE <= low < high <= MAX_VALUE and high - low > 1 / MAX_VALUE:
                    continue
        raise ValueError(
            "it is two numbers, [LOW, HIGH], as in [1.5, 8], with LOW below HIGH; "
            "if nearly all values are the same, reach a part of the way to the others"
        )
    return given


def _require_distinct(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{quoted(name)} is listed twice")


def _distinct(values: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
    _require_distinct(map(spelling, values))
    return values


Name = Annotated[str, Field(min_length=1)]
Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
# About nine values in ten lie between these. They fix the units in which a model learns.
Typical = Annotated[tuple[float, float], BeforeValidator(_apart)]
EachTypical = Annotated[
    tuple[float, float] | tuple[tuple[float, float], ...], BeforeValidator(_apart)
]
# The model sees only whether a value is above it, which is what --epsilon can report best.
Cut = Annotated[float, Field(ge=-MAX_VALUE, le=MAX_VALUE)]
Choices = Annotated[tuple[Scalar, ...], Field(min_length=1), AfterValidator(_distinct)]
Part = Literal["hour", "weekday", "month", "day", "week", "year"]
Parts = Annotated[tuple[Part, ...], Field(min_length=1), AfterValidator(_distinct)]
Width = Annotated[int, Field(ge=1, le=MAX_COLUMNS)]
Period = Annotated[float, Field(ge=MIN_PERIOD, le=MAX_PERIOD)]


class _Table(Checked):
    switches = ("classes", "values")
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Number(_Table):
    name: Name
    kind: Literal["number"] = "number"
    # Into which a file's "2h 50m" or "19M" is converted.
    unit: Name | None = None
    typical: Typical | None = None
    range: Range | None = None
    cut: Cut | None = None


class Category(_Table):
    """One of the listed `values`. Without a list, any value is hashed into `buckets`."""

    name: Name
    kind: Literal["category"] = "category"
    values: Choices | None = None
    buckets: Width | None = None

    @model_validator(mode="after")
    def _listed_or_hashed(self) -> Self:
        if self.values and self.buckets:
            raise ValueError("give either values or buckets")
        return self


class Text(_Table):
    name: Name
    kind: Literal["text"] = "text"
    buckets: Width = 8192


class Time(_Table):
    """A date, a time of day or both, of which the model sees these `parts`."""

    name: Name
    kind: Literal["time"] = "time"
    parts: Parts = ("hour", "weekday", "month")


class Vector(_Table):
    """Numbers indexed from `first`, zero where absent. With `keep`, only those indices count."""

    name: Name
    kind: Literal["vector"] = "vector"
    size: Annotated[int, Field(ge=1, le=1 << 62)]
    first: Literal[0, 1] = 1
    keep: Annotated[tuple[int, ...], Field(min_length=1), AfterValidator(_distinct)] | None = None
    typical: EachTypical | None = None
    range: Range | None = None
    cut: Cut | None = None

    @property
    def indices(self) -> Sequence[int]:
        """Those in use, in the order of their columns."""
        return self.keep or range(self.first, self.first + self.size)

    @model_validator(mode="after")
    def _keeps_own_indices(self) -> Self:
        if any(not 0 <= index - self.first < self.size for index in self.keep or ()):
            raise ValueError("keep names an index outside the vector")
        width = len(self.keep or ()) or self.size
        if self.typical and isinstance(self.typical[0], tuple) and len(self.typical) != width:
            raise ValueError(f"typical is one pair, or one for each of the {width} indices in use")
        return self


class Sparse(_Table):
    """A few non-zero numbers under any indices or names, hashed into `buckets`."""

    name: Name
    kind: Literal["sparse"] = "sparse"
    buckets: Width = 8192


Feature = Number | Category | Text | Time | Vector | Sparse


def _number_by_default(table: Any) -> Any:
    return {"kind": "number"} | table if isinstance(table, dict) else table


AnyFeature = Annotated[Feature, Field(discriminator="kind"), BeforeValidator(_number_by_default)]


class Label(_Table):
    """One of `classes`, of which the second is the positive one if there are two; or a number."""

    name: Name = "label"
    kind: Literal["class", "number"] = "class"
    classes: Choices | None = None
    unit: Name | None = None
    typical: Typical | None = None
    range: Range | None = None

    @model_validator(mode="after")
    def _has_classes_or_is_a_number(self) -> Self:
        if self.kind == "number" and self.classes:
            raise ValueError('a label of kind "number" has no classes')
        if self.kind == "class" and not 2 <= len(self.classes or ()) <= MAX_CLASSES:
            raise ValueError(f'list 2 to {MAX_CLASSES} classes, or set kind = "number"')
        if self.kind == "class" and self.typical:
            raise ValueError('only a label of kind "number" has typical values')
        return self


class LearnerChoice(_Table):
    """The learner's name, the paper's variant, and any settings that the learner declares."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, float]

    name: str = "auto"
    variant: Literal["rw", "mu", "um"] = "mu"

    @property
    def settings(self) -> dict[str, float]:
        """Each has the type of its default, or 32 and 32.0 would be different tasks."""
        given, defaults = self.__pydantic_extra__, learner_class(self.name).defaults
        return {key: type(usual)(given.get(key, usual)) for key, usual in defaults.items()}

    @model_validator(mode="after")
    def _settings_belong_to_the_learner(self) -> Self:
        declared = learner_class(self.name).defaults
        for key, value in self.__pydantic_extra__.items():
            if key not in declared:
                known = ", ".join(declared) or "none"
                raise ValueError(f"{self.name} has no setting {quoted(key)} (it has: {known})")
            is_whole = isinstance(declared[key], int)
            low = "-1e6" if declared[key] <= 0 else "1" if is_whole else "1e-12"
            if key == "mask" and learner_class(self.name).is_model:
                low = "0"
            is_allowed = float(low) <= value <= 1e6 and (value.is_integer() or not is_whole)
            if not is_allowed and value != declared[key]:
                kind = "a whole number " if is_whole else ""
                raise ValueError(f"{key} must be {kind}between {low} and 1e6")
        return self


class Task(_Table):
    format: Literal[1] = 1
    name: Name
    # Seconds between a peer's messages.
    period: Period = 1.0
    # Bytes. The default passes any IPv4 or IPv6 path unfragmented.
    max_datagram: Annotated[int, Field(ge=512, le=65_000)] = 1200
    # A model that needs more datagrams than this is sent in turns, over several cycles.
    datagrams_per_cycle: Annotated[int, Field(ge=1, le=1024)] = 64
    # Names that records may carry and the model does not use, such as an id.
    ignored: tuple[str, ...] = ()
    label: Label
    learner: LearnerChoice = LearnerChoice()
    features: tuple[AnyFeature, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _require_distinct(feature.name for feature in self.features)
        if self.label.kind == "number" and not learner_class(self.learner.name).regresses:
            raise ValueError(
                f"{self.learner.name} cannot predict a number; use auto, mlp or adaline"
            )
        return self

    @property
    def sole_vector(self) -> Vector | Sparse | None:
        """The only feature, if it is a vector. Records may then give its entries bare."""
        only = self.features[0]
        return only if len(self.features) == 1 and isinstance(only, Vector | Sparse) else None

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        if isinstance(table.get("format"), int) and table["format"] > FORMAT:
            raise InputError(f"the task has format {table['format']}; upgrade gossip-learning")
        return validated(cls, table)

    @classmethod
    def from_toml(cls, text: str) -> Self:
        try:
            return cls.from_dict(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"not valid TOML: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        table = self.model_dump(mode="json", exclude_none=True)
        table["learner"] = (
            self.learner.model_dump(include={"name", "variant"}) | self.learner.settings
        )
        return table

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())

    def fingerprint(self) -> bytes:
        """Covers what gives a model its meaning, so pace and ignored names can change freely."""
        table = self.to_dict()
        for key in ("format", "period", "datagrams_per_cycle", "ignored"):
            del table[key]
        for each in (table["label"], *table["features"]):
            each.pop("unit", None)
        # State folders from before these settings still belong to their tasks.
        for key in ("mask", "step") if learner_class(self.learner.name).is_model else ():
            if table["learner"][key] == 1:
                del table["learner"][key]
        return hashlib.sha256(msgpack.packb(_canonical(table))).digest()[:8]


def _canonical(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _canonical(value[name], name) for name in sorted(value)}
    if isinstance(value, list):
        return [spelling(v) if key in ("classes", "values") else _canonical(v) for v in value]
    return value
