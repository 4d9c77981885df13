"""What peers learn of their swarm from a few numbers that ride on each message."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from gossip_learning.protocol.per_peer import PerPeer, State, Value

Report = TypeVar("Report", bound=Value)


class Estimate(State, ABC, Generic[Report]):
    """A peer sends its `report` with its model, and merges those that arrive."""

    @abstractmethod
    def report(self) -> Report: ...

    @abstractmethod
    def merge(self, heard: Report) -> None: ...

    @abstractmethod
    def forget(self) -> None:
        """The peer has been cut off from the others."""

    @staticmethod
    @abstractmethod
    def pack(report: Report) -> bytes:
        """Empty if there is nothing to tell."""

    @staticmethod
    @abstractmethod
    def unpack(packed: bytes) -> Report | None:
        """None if the bytes are no report. They are then ignored."""

    @staticmethod
    @abstractmethod
    def size(report: Report) -> PerPeer:
        """The length of what `pack` would give."""
