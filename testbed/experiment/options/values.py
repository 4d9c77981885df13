"""Options as plain values under their flags' names: from Python or --vary, and back to flags."""

import inspect
import math
import os
import shlex
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar, get_args

import numpy as np
from pydantic import TypeAdapter, ValidationError

from gossip_learning.protocol.errors import InputError, printable, quoted, suggestion
from gossip_learning.testbed.data.options import InMemory

T = TypeVar("T")
Values: TypeAlias = dict[str, Any]

# These also take a data frame or a pair of arrays.
TABLES = ("data", "test")


def flag(name: str) -> str:
    return "DATA" if name == "data" else "--" + name.replace("_", "-")


def spelt(value: Any) -> str:
    """As it would be typed."""
    if isinstance(value, tuple):
        return ":".join(map(spelt, value))
    if isinstance(value, Mapping):
        return " ".join(f"{key}={spelt(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return " ".join(map(spelt, value))
    return str(value).lower() if value is None or isinstance(value, bool | np.bool_) else str(value)


class Options(Generic[T]):
    """The parameters of a function that declares them for typer, but for those in `without`."""

    def __init__(
        self, command: str, declaration: Callable[..., T], without: Collection[str] = ()
    ) -> None:
        self.command, self._declaration = command, declaration
        declared = inspect.signature(declaration).parameters
        self._all = {name.rstrip("_"): parameter for name, parameter in declared.items()}
        self.parameters = {name: p for name, p in self._all.items() if name not in without}

    def name_of(self, spelling: str) -> str:
        name = spelling.strip("-_").replace("-", "_")
        if name in self._all and name not in self.parameters:
            raise InputError(f"{self.command} takes no {flag(name)}")
        if name not in self.parameters:
            raise InputError(
                f"unknown option {quoted(spelling)}; {suggestion(name, self.parameters)}"
            )
        return name

    def changed(self, given: Mapping[str, Any]) -> Values:
        """Those that differ from their defaults, each checked and of its declared type."""
        named = {self.name_of(name): value for name, value in given.items()}
        typed = {name: self._typed(name, v) for name, v in named.items() if v is not None}
        return {n: v for n, v in typed.items() if v != self.parameters[n].default and v != []}

    def build(self, values: Values) -> T:
        if "data" in self.parameters and "data" not in values:
            raise InputError("name the data: a file, a prepared folder or a bundled set")
        return self._declaration(**{p.name: values.get(n, p.default) for n, p in self._all.items()})

    def plain(self, values: Values) -> Values:
        """Every option, as JSON can take it. `data` is left out if it is in memory."""

        def as_json(value: Any) -> Any:
            if isinstance(value, list):
                return [*map(as_json, value)]
            return str(value) if isinstance(value, Path | InMemory) else value

        every = {name: values.get(name, p.default) for name, p in self.parameters.items()}
        if isinstance(every.get("data"), InMemory):
            del every["data"]
        return {name: as_json(value) for name, value in every.items()}

    def command_line(self, values: Values, *more: str) -> str:
        words = ["gossip-testbed", self.command]
        for name, value in values.items():
            if name == "data":
                words.insert(2, str(value))
            elif isinstance(value, bool):
                words.append(flag(name if value else f"no_{name}"))
            else:
                words += [
                    f"{flag(name)}={one}" for one in (value if type(value) is list else [value])
                ]
        return printable(shlex.join([*words, *more]))

    def as_group(self, **defaults: Any) -> Callable[..., Values]:
        """For `with_groups`: gives a command these options, as one dict."""

        def collect(**given: Any) -> Values:
            return given

        parameters = [
            p.replace(kind=p.KEYWORD_ONLY, default=defaults.get(name, p.default))
            for name, p in self.parameters.items()
        ]
        collect.__dict__["__signature__"] = inspect.Signature(parameters)
        return collect

    def _typed(self, name: str, value: Any) -> Any:
        if name in TABLES and not isinstance(value, str | os.PathLike):
            return value if isinstance(value, InMemory) else InMemory(value)
        annotation = self.parameters[name].annotation
        kind, declared = get_args(annotation)
        kinds = {kind, *get_args(kind)}
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if isinstance(value, bool) and bool not in kinds:
            raise InputError(f"{flag(name)} takes a value, not {value}")
        if kinds & {list[str], list[Path]}:
            if isinstance(value, Mapping):
                value = [{key: entry} for key, entry in value.items()]
            value = [*map(spelt, value if isinstance(value, list | tuple | set) else [value])]
        elif str in kinds:
            value = spelt(tuple(value) if isinstance(value, list) else value)
        try:
            typed = TypeAdapter(kind).validate_python(value)
        except ValidationError as error:
            first = error.errors()[0]
            wanted = first.get("ctx", {}).get("expected") or _described(kinds)
            raise InputError(f"{flag(name)} takes {wanted}, not {quoted(value)}") from None
        if "\0" in spelt(typed):
            raise InputError(f"{flag(name)} cannot hold a NUL character")
        if isinstance(typed, int | float):
            _require_in_range(name, typed, declared.min, declared.max)
        return typed


def _described(kinds: set[Any]) -> str:
    names = {bool: "true or false", int: "a whole number", float: "a number", Path: "a path"}
    return next((name for kind, name in names.items() if kind in kinds), "text")


def _require_in_range(name: str, number: float, low: float | None, high: float | None) -> None:
    if isinstance(number, float) and not math.isfinite(number):
        raise InputError(f"{flag(name)} must be a finite number")
    if low is not None and number < low:
        raise InputError(f"{flag(name)} must be at least {low}, not {number}")
    if high is not None and number > high:
        raise InputError(f"{flag(name)} must be at most {high}, not {number}")
