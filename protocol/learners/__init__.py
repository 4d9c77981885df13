"""The learners by name: the built-in ones, those of plug-in files, and those of packages."""

import ast
import hashlib
import inspect
import math
import sys
from contextlib import suppress
from importlib.metadata import entry_points
from types import ModuleType
from typing import Any

from gossip_learning.protocol.errors import InputError, listing, quoted, suggestion
from gossip_learning.protocol.learners.auto import Auto
from gossip_learning.protocol.learners.failures import described
from gossip_learning.protocol.learners.interface import BaseLearner, Model
from gossip_learning.protocol.learners.linear import Learner
from gossip_learning.protocol.learners.mlp import Mlp
from gossip_learning.protocol.learners.paper import Adaline, Pegasos

ENTRY_POINTS = "gossip_learning.learners"
WHAT_A_LEARNER_IS = (
    "a subclass of `gossip_learning.peer.Model` with `initial`, `scores` and `gradient`, "
    "of `TorchModel` with `module`, or of `Learner` with an `update` or an `update_batch`"
)

_known: dict[str, type[BaseLearner]] = {
    "adaline": Adaline,
    "auto": Auto,
    "mlp": Mlp,
    "pegasos": Pegasos,
}
BUILT_IN = tuple(_known)


def available() -> dict[str, type[BaseLearner]]:
    """The learners loaded so far. A package's learner is loaded only when a task names it."""
    return dict(_known)


def learner_class(name: str) -> type[BaseLearner]:
    for entry in () if name in _known else entry_points(group=ENTRY_POINTS, name=name):
        try:
            offered = entry.load()
        except Exception as error:
            cause = described(error, entry.module)
            raise InputError(f"the learner {quoted(name)} could not be loaded: {cause}") from None
        if isinstance(offered, ModuleType):
            register_all(offered)
        else:
            register(offered, name)
    if name not in _known:
        hint = suggestion(name, [*_known, *entry_points(group=ENTRY_POINTS).names]).rstrip("?")
        raise InputError(
            f"unknown learner {quoted(name)} ({hint}); if it is a plug-in, give its file with "
            "--plugin FILE.py, or `pip install` the package that offers it"
        )
    return _known[name]


def register_all(module: ModuleType, source: bytes | None = None) -> list[str]:
    """Register the learners that a module defines, and return their names."""
    classes = dict.fromkeys(each for each in vars(module).values() if isinstance(each, type))
    own = [each for each in classes if each.__module__ == module.__name__]
    names = [register(each, source=source) for each in own if _is_learner(each)]
    if not names and (unfinished := next(filter(inspect.isabstract, own), None)):
        lacking = sorted(vars(unfinished)["__abstractmethods__"])
        raise InputError(f"{unfinished.__name__} lacks {listing(lacking)}")
    return names


def register(learner: Any, name: str | None = None, source: bytes | None = None) -> str:
    """The default name is the class's attribute `name`, or else the class name in lower case."""
    if not _is_learner(learner):
        raise InputError(f"{quoted(name or learner)} is not {WHAT_A_LEARNER_IS}")
    name = str(name or vars(learner).get("name", learner.__name__.lower()))
    other = _known.get(name, learner)
    if (other.__module__, other.__qualname__) != (learner.__module__, learner.__qualname__):
        raise InputError(f"there is a learner {quoted(name)} already; give this one another `name`")
    for key, usual in learner.defaults.items():
        is_number = type(usual) in (int, float) and math.isfinite(usual)
        if key in ("name", "variant") or not is_number:
            raise InputError(
                f"the learner {quoted(name)} cannot have the setting {quoted(key)}: each is a "
                "number, and is called neither 'name' nor 'variant'"
            )
    try:
        learner(name, learner.defaults, 2).outputs  # noqa: B018
    except Exception as error:
        raise InputError(
            f"the learner {quoted(name)} cannot be made ({described(error, learner.__module__)}); "
            "it needs no __init__, as its settings go into `defaults`"
        ) from None
    if name not in BUILT_IN and "code_digest" not in vars(learner):
        learner.code_digest = _digest(source or _source_of(learner))
    _known[name] = learner
    return name


def _source_of(learner: type) -> str:
    with suppress(KeyError, OSError, TypeError):  # a notebook's class has none
        return inspect.getsource(sys.modules[learner.__module__])
    return ""


def _digest(source: str | bytes) -> str:
    """Blind to comments, docstrings and layout. Unlike `ast.dump`, it is the same in any Python."""

    def outline(node: Any) -> Any:
        if isinstance(node, list):
            kept = (n for n in node if not (type(n) is ast.Expr and type(n.value) is ast.Constant))
            return [*map(outline, kept)]
        if not isinstance(node, ast.AST):
            return node
        fields = ast.iter_fields(node)
        return type(node).__name__, {k: outline(v) for k, v in fields if v not in (None, [])}

    return hashlib.sha256(ascii(outline(ast.parse(source))).encode()).hexdigest()[:16]


def _is_learner(found: Any) -> bool:
    if isinstance(found, type) and issubclass(found, Model):
        return not inspect.isabstract(found)
    if not (isinstance(found, type) and issubclass(found, Learner)):
        return False
    return (found.update, found.update_batch) != (Learner.update, Learner.update_batch)
