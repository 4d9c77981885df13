"""Options as plain values under their flags' names: from Python or --vary, and back to flags."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, make_dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from cyclopts import App, Argument

from gossip_learning.peer.options import may_be_repeated, read, spelt
from gossip_learning.protocol.errors import InputError, printable, quoted, suggestion
from gossip_learning.testbed.data.options import InMemory

T = TypeVar("T")
# Each is a number, a switch, a text as it is typed, a list of texts, or a table in memory.
Values: TypeAlias = dict[str, Any]

# These also take a data frame or a pair of arrays.
TABLES = ("data", "test")


def flag(name: str) -> str:
    return "DATA" if name == "data" else "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Options(Generic[T]):
    """A command's options: the flags of its `model`, and the data."""

    command: str
    model: type
    # What `build` fills in. It has the model's fields, and perhaps more.
    blank: T

    @cached_property
    def parameters(self) -> dict[str, Argument]:
        """The `keys` of each are the names of the fields that lead to it."""
        command = make_dataclass("Command", [("options", self.model)])
        return {
            option.name.removeprefix("--").replace("-", "_"): option
            for option in App(default_command=command).assemble_argument_collection()
            if not option.children and (option.parse or option.keys[-1] == "data")
        }

    def name_of(self, spelling: str) -> str:
        name = spelling.strip("-_").replace("-", "_")
        if name not in self.parameters:
            hint = suggestion(name, self.parameters)
            raise InputError(f"{self.command} takes no {quoted(flag(name))[1:-1]}; {hint}")
        return name

    def changed(self, given: Mapping[str, Any]) -> Values:
        """Those that differ from their defaults, each checked."""
        named = {self.name_of(name): value for name, value in given.items()}
        plain = {n: self._plain(n, self._typed(n, v)) for n, v in named.items() if v is not None}
        return {name: value for name, value in plain.items() if value != self._defaults[name]}

    def values_of(self, filled: object, data: str = "") -> Values:
        """All the options of a model that a command was given."""
        return {
            name: self._plain(name, reduce(getattr, option.keys, filled))
            for name, option in self.parameters.items()
        } | {"data": data}

    def build(self, values: Values) -> T:
        built = self.blank
        for name, value in values.items():
            built = _with(built, self.parameters[name].keys, self._typed(name, value))
        return built

    def plain(self, values: Values) -> Values:
        """Every option, as JSON can take it. `data` is left out if it is in memory."""
        every = self._defaults | values
        if isinstance(every["data"], InMemory):
            del every["data"]
        return {name: str(v) if isinstance(v, InMemory) else v for name, v in every.items()}

    def command_line(self, values: Values, *more: str) -> str:
        words = ["gossip-testbed", self.command]
        for name, value in values.items():
            if name == "data":
                words.insert(2, str(value))
            elif isinstance(value, bool):
                words.append(flag(name if value else f"no_{name}"))
            else:
                words += [f"{flag(name)}={word}" for word in _words(value)]
        return printable(shlex.join([*words, *more]))

    @cached_property
    def _defaults(self) -> Values:
        return self.values_of(self.blank)

    def _typed(self, name: str, value: Any) -> Any:
        """A Python value means what it would if it were typed."""
        if name in TABLES and not isinstance(value, str | os.PathLike):
            return value if isinstance(value, InMemory) else InMemory(value)
        option = self.parameters[name]
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if isinstance(value, bool) and option.resolved_hint is not bool:
            raise InputError(f"{flag(name)} takes a value, not {value}")
        if option.resolved_hint is Path and not isinstance(value, str | os.PathLike):
            raise InputError(f"{flag(name)} takes a path, not {quoted(value)}")
        words = _words(value)
        if not may_be_repeated(option):
            words = [spelt(tuple(value) if isinstance(value, list) else value)]
        if "\0" in "".join(words):
            raise InputError(f"{flag(name)} cannot hold a NUL character")
        return read(option, flag(name), words) if option.parse else words[0]

    def _plain(self, name: str, value: Any) -> Any:
        if may_be_repeated(self.parameters[name]):
            return _words(value) or None
        return value if isinstance(value, int | float | InMemory | None) else spelt(value)


def _words(value: object) -> list[str]:
    """One for each time that the flag would be given."""
    if isinstance(value, Mapping):
        return [spelt({key: entry}) for key, entry in value.items()]
    return [*map(spelt, value if isinstance(value, list | tuple | set) else [value])]


def _with(model: Any, path: Sequence[str], value: object) -> Any:
    field, *rest = path
    return replace(model, **{field: _with(getattr(model, field), rest, value) if rest else value})
