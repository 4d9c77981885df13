"""One peer on real sockets. The names exported here are the whole public Python API."""

from typing import TYPE_CHECKING, Any

from gossip_learning.protocol.errors import InputError, NotReadyError, StorageError

if TYPE_CHECKING:
    from gossip_learning.peer.peer import Peer

__all__ = ["InputError", "NotReadyError", "Peer", "StorageError"]


def __getattr__(name: str) -> Any:
    # On demand, so that the client commands start without numpy and aiohttp.
    if name == "Peer":
        from gossip_learning.peer.peer import Peer

        return Peer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
