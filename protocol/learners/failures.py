"""A call of a learner's code may go wrong. It is then skipped, and is the learner's `failure`."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import printable
from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.per_peer import Floats


class BadResultError(Exception):
    pass


def guarded(learner: BaseLearner, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except BadResultError as error:
        cause = str(error)
    except Exception as error:
        cause = described(error, type(learner).__module__)
    learner.failure = f"the learner {learner.name!r} failed: {cause}"
    return None


def shaped(result: Any, shape: tuple[int, ...], method: str) -> Floats:
    if np.shape(result) != shape:
        found = "None" if result is None else f"the shape {np.shape(result)}"
        raise BadResultError(f"{method} returned {found}, not an array of the shape {shape}")
    return np.asarray(result)


def finite(result: Any, shape: tuple[int, ...], method: str) -> Floats:
    weights = shaped(result, shape, method)
    if not np.isfinite(weights).all():
        raise BadResultError(f"{method} returned NaN or infinity")
    return weights


def described(error: BaseException, module: str) -> str:
    """An error in a user's code, with the last line of that module that it passed."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in frames
        if frame.f_globals.get("__name__") == module
    ]
    return printable(f"{type(error).__name__}: {str(error)[:200]}{''.join(lines[-1:])}")
