"""Reads each input once, however many runs use it, and tells whether two inputs are the same."""

import hashlib
import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

from pydantic import BaseModel

T = TypeVar("T")


class Memo:
    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._digests: dict[str, str] = {}
        self._used: set[str] = set()

    def read(self, reader: Callable[..., T], *arguments: Any) -> T:
        """The caller must not change what it gets."""
        key = repr((reader, arguments))
        if key not in self._values:
            self._values[key] = reader(*arguments)
        self._used.add(key)
        value: T = self._values[key]
        return value

    def take_digests(self) -> list[str]:
        """Of all that was asked for since the last call."""
        used, self._used = self._used, set()
        for key in used - set(self._digests):
            self._digests[key] = digest(self._values[key])
        return sorted(self._digests[key] for key in used)


def digest(value: Any) -> str:
    total = hashlib.sha256()
    pickler = _Pickler(SimpleNamespace(write=total.update))
    # Without its memo, a pickle does not depend on which equal values are one object.
    pickler.fast = True
    pickler.dump(value)
    return total.hexdigest()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A pydantic model holds a set, whose order differs from one process to the next."""
        return (str, (value.model_dump_json(),)) if isinstance(value, BaseModel) else NotImplemented
