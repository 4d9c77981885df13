"""What peers learn of their swarm from a few numbers that ride on each message."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

from gossip_learning.protocol.per_peer import Indices, Integers

# A row of numbers for each peer.
Reports: TypeAlias = NDArray[Any]


class Estimate(Protocol):
    """A peer sends its report with its model, and merges those that arrive."""

    def reports(self, rows: Indices) -> Reports: ...

    def merge(self, rows: Indices, heard: Reports) -> None: ...

    def pack(self, report: Reports) -> bytes:
        """One peer's. It is empty if there is nothing to tell."""

    def unpack(self, packed: bytes) -> Reports | None:
        """None if the bytes are no report. They are then ignored."""

    def sizes(self, reports: Reports) -> Integers:
        """For each row, the length of what `pack` would give."""
