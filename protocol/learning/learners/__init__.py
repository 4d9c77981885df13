"""The learners. A module here that defines `LEARNER` is a learner of that module's name."""

import functools
import importlib
import pkgutil

from gossip_learning.protocol.errors import InputError, quoted, suggestion
from gossip_learning.protocol.learning.learners.base import Learner


@functools.cache
def available() -> dict[str, type[Learner]]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    modules = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
    return {name: module.LEARNER for name, module in modules.items() if hasattr(module, "LEARNER")}


def learner_class(name: str) -> type[Learner]:
    if name not in available():
        raise InputError(f"unknown learner {quoted(name)}; {suggestion(name, available())}")
    return available()[name]
