"""Loads users' learners from Python files. Only the user names such a file; a task never does."""

import os
import sys
import zlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners import WHAT_A_LEARNER_IS, register_all
from gossip_learning.protocol.learners.failures import described


class Plugin(NamedTuple):
    """A file's code, which can also be loaded on a machine that lacks the file."""

    name: str
    place: str
    source: bytes

    @classmethod
    def read(cls, path: Path) -> "Plugin":
        try:
            return cls(str(path), str(path.resolve()), path.read_bytes())
        except OSError as error:
            raise InputError(f"plug-in {path}: {error.strerror}") from None


def load_plugin(plugin: Path | Plugin) -> list[str]:
    """Runs the file, and returns the names of its learners."""
    path, place, source = plugin if isinstance(plugin, Plugin) else Plugin.read(plugin)
    module = ModuleType(f"gossip_plugin_{zlib.crc32(os.fsencode(place)):08x}")
    module.__file__, sys.modules[module.__name__] = place, module
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        names = register_all(module, source)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, InputError) else described(error, module.__name__)
        raise InputError(f"plug-in {path}: {cause}") from None
    if not names:
        raise InputError(f"plug-in {path} defines no learner: {WHAT_A_LEARNER_IS}")
    return names
