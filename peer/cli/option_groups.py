"""Lets commands share a list of options, which reaches each of them as one value."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

from gossip_learning.protocol.errors import InputError

T = TypeVar("T")


def with_groups(**groups: Callable[..., Any]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Replace each named parameter of a command by the options of the function that builds it.

    Such a function may have groups of its own.
    """

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def expanded(**given: Any) -> T:
            for name, value in given.items():
                if isinstance(value, float) and not math.isfinite(value):
                    raise InputError(
                        f"--{name.strip('_').replace('_', '-')} must be a finite number"
                    )
            built = {
                name: groups[name](**{option: given.pop(option) for option in options})
                for name, options in members.items()
            }
            return command(**built, **given)

        parameters = [
            member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for member in members.get(name, {name: own}).values()
        ]
        expanded.__dict__["__signature__"] = inspect.Signature(parameters)
        expanded.__annotations__ = {
            parameter.name: parameter.annotation for parameter in parameters
        }
        return expanded

    return decorate
