"""Checks what comes from outside against a pydantic model, and says in one line what is wrong."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from gossip_learning.protocol.errors import MAX_QUOTED, InputError

Shape = TypeVar("Shape", bound=BaseModel)


def validated(shape: type[Shape], given: object) -> Shape:
    try:
        return shape.model_validate(given)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def _explain(error: ValidationError) -> str:
    """The first problem that pydantic found and its place, without the offending input."""
    first = error.errors(include_input=False)[0]
    place = "".join(
        f"[{step}]" if isinstance(step, int) else f".{step[:MAX_QUOTED]}" for step in first["loc"]
    )
    problem = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        problem = "unknown key"
    return f"{place.removeprefix('.')}: {problem}" if place else problem
