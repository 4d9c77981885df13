"""How an option is declared, and how its value is read.

An option is a field of a model or a parameter of a command. Its annotation has the type and the
range, which pydantic checks, and the help, from which cyclopts makes the flag. Only the functions
that need pydantic import it, so that the client commands start quickly.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Interval
from cyclopts import Argument, Parameter

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.readers.hints import Hints

NO_FLAG = Parameter(parse=False)
NO_HINTS = Hints()


class UsageError(InputError):
    """A value is not of its option's type, or not in its range. The command ends with status 2."""


def flag(meaning: str, metavar: str | None = None, **more: Any) -> Parameter:
    """With a `metavar` it takes one word, even if its type has several parts."""
    words: dict[str, Any] = {"metavar": metavar, "n_tokens": 1} if metavar else {}
    return Parameter(help=meaning, accepts_keys=False, **words | more)


def switch(meaning: str, **more: Any) -> Parameter:
    """A flag without a value. Given twice, it means the same."""
    return flag(meaning, allow_repeating=True, **more)


def setting(meaning: str, metavar: str | None = None) -> Parameter:
    """A flag that is also a GOSSIP_* variable. Without a `metavar`, it is a switch."""
    return flag(meaning, metavar, allow_config=True, allow_repeating=None if metavar else True)


def flags(panel: str | None = None) -> Parameter:
    """For a model: a command that takes it gets its fields as flags, in that panel of the help."""
    return Parameter(name="*", group=panel) if panel else Parameter(name="*")


def positional(meaning: str, **more: Any) -> Parameter:
    return flag(meaning, allow_leading_hyphen=False, **more)


def number(meaning: str, low: float, high: float | None = None, **more: Any) -> tuple[object, ...]:
    """A flag with a range, to be unpacked into `Annotated`."""
    limits = f"[{low:g} or more]" if high is None else f"[{low:g} to {high:.10g}]"
    return flag(f"{meaning} {limits}", **more), Interval(ge=low, le=high)


def parts(
    meaning: str,
    form: str,
    rule: str,
    split: Callable[[str], object] = lambda text: text.split(":", 1),
) -> tuple[object, ...]:
    """A flag for a type whose parts are typed as one word, such as FIRST:CYCLE. Unpack it too."""
    from pydantic import WrapValidator

    def parse(value: object, check: Callable[[object], object]) -> object:
        try:
            return value if value is None else check(split(spelt(value)))
        except ValueError:
            raise InputError(f"{quoted(spelt(value))} is not {form}, {rule}") from None

    return flag(meaning, form, show_choices=False), WrapValidator(parse)


def spelt(value: object) -> str:
    """As it would be typed."""
    if type(value) is tuple:
        return ":".join(spelt(part).removesuffix(".0") for part in value)
    if isinstance(value, Mapping):
        return " ".join(f"{key}={spelt(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return " ".join(map(spelt, value))
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    return str(value).lower() if isinstance(value, bool | None) else str(value)


def may_be_repeated(option: Argument) -> bool:
    return bool(option.token_count()[1])


def read(option: Argument, name: str, words: Sequence[str]) -> Any:
    """The value that these words give an option. An error calls the option `name`."""
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    adapter = TypeAdapter(option.field_info.annotation, config=ConfigDict(allow_inf_nan=False))
    try:
        return adapter.validate_python(words if may_be_repeated(option) else words[0])
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "value_error":
            raise InputError(f"{name}: {first['ctx']['error']}") from None
        problem = first["msg"].partition(" ")[2]  # it starts with "Input" or "value"
        raise UsageError(f"{name}: {quoted(first['input'])} {problem}") from None


def token_in(path: Path | None) -> str | None:
    if path is None:
        return None
    from gossip_learning.peer.config import read_token

    return read_token(path)


def _load_plugins(_: object, paths: Sequence[Path]) -> None:
    for path in paths:
        from gossip_learning.peer.plugins import load_plugin

        load_plugin(path)


Json = Annotated[bool, switch("Print one JSON document and nothing else.", name="--json")]
Reading = Annotated[Hints, flags("Reading files"), Parameter(negative_bool="no-")]
KeyFile = Annotated[Path | None, setting("The swarm's keys; the first encrypts.", "FILE")]
TokenFile = Annotated[Path | None, setting("The HTTP bearer token.", "FILE")]
PluginFiles = Annotated[
    tuple[Path, ...], setting("A file with learners of your own; may be repeated.", "FILE.py")
]
# The same, for a command that does not pass them on: they are loaded as the option is read.
Plugins = Annotated[PluginFiles, Parameter(validator=_load_plugins)]
