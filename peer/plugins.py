"""Loads users' learners from Python files. Only the user names such a file; a task never does."""

import sys
import zlib
from pathlib import Path
from types import ModuleType

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.learners import register_all
from gossip_learning.protocol.learners.linear import described


def load_plugin(path: Path) -> list[str]:
    """Runs the file, and returns the names of its learners."""
    try:
        source, place = path.read_bytes(), path.resolve()
    except OSError as error:
        raise InputError(f"plug-in {path}: {error.strerror}") from None
    module = ModuleType(f"gossip_plugin_{zlib.crc32(bytes(place)):08x}")
    module.__file__, sys.modules[module.__name__] = str(place), module
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        names = register_all(module)
    except InputError as error:
        raise InputError(f"plug-in {path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"plug-in {path}: {described(error, module.__name__)}") from None
    if not names:
        raise InputError(
            f"plug-in {path} defines no learner: a subclass of `gossip_learning.peer.Learner` "
            "with an `update` or an `update_batch`"
        )
    return names
