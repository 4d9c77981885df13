"""Many peers: data sets, swarms, the simulator, the fault proxy, measurements and reports.

The names exported here are the testbed's whole public Python API.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gossip_learning.protocol.errors import InputError

if TYPE_CHECKING:
    from gossip_learning.testbed.api import run, simulate, study

__all__ = ["InputError", "run", "simulate", "study"]


def __getattr__(name: str) -> Any:
    """On demand, so that numpy loads only after a command has limited its threads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.api"), name)
