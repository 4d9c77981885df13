"""Checks what comes from outside against a pydantic model, and says in one line what is wrong."""

from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ValidationError, model_validator

from gossip_learning.protocol.errors import MAX_QUOTED, InputError, printable

Shape = TypeVar("Shape", bound=BaseModel)


class Checked(BaseModel):
    """Refuses true and false, which pydantic would read as 1 and 0, but under `switches`."""

    switches: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _has_no_switch_for_a_number(cls, table: Any) -> Any:
        takes_any = cls.model_config.get("extra") == "allow"
        for key, value in table.items() if isinstance(table, dict) else ():
            has_switch = bool in map(type, value if isinstance(value, list | tuple) else [value])
            if has_switch and key not in cls.switches and (takes_any or key in cls.model_fields):
                raise ValueError(f"{printable(key)} cannot be true or false")
        return table


def validated(shape: type[Shape], given: object) -> Shape:
    """Its error has the first problem that pydantic found and its place, but not the input."""
    try:
        return shape.model_validate(given)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
    steps = (f"[{at}]" if isinstance(at, int) else f".{at[:MAX_QUOTED]}" for at in first["loc"])
    place, problem = "".join(steps).removeprefix("."), first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        problem = "unknown key"
    raise InputError(f"{place}: {problem}" if place else problem)
