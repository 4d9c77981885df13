"""One peer on real sockets. The names exported here are the whole public Python API."""

import importlib
from typing import TYPE_CHECKING, Any

from gossip_learning.protocol.errors import InputError, NotReadyError, StorageError

if TYPE_CHECKING:
    from gossip_learning.peer.learner_check import check_learner
    from gossip_learning.peer.peer import Peer
    from gossip_learning.protocol.learners.interface import Model
    from gossip_learning.protocol.learners.linear import Learner

__all__ = [
    "InputError",
    "Learner",
    "Model",
    "NotReadyError",
    "Peer",
    "StorageError",
    "check_learner",
]

# On demand, so that the client commands start without numpy and aiohttp.
_MODULES = {
    "Learner": "protocol.learners.linear",
    "Model": "protocol.learners.interface",
    "Peer": "peer.peer",
    "check_learner": "peer.learner_check",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"gossip_learning.{_MODULES[name]}"), name)
