"""The training rows, by the peer that holds them."""

from collections.abc import Sequence
from typing import overload

from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.packed import PackedRecords


class Shares(Sequence[Sequence[Record]]):
    """Each peer's run of the records, which stay packed. A slice is unpacked, to be sent on."""

    def __init__(self, records: PackedRecords, bounds: Sequence[int]) -> None:
        self.records = records[: bounds[-1]]
        self._bounds = bounds

    def __len__(self) -> int:
        return len(self._bounds) - 1

    @overload
    def __getitem__(self, peer: int) -> Sequence[Record]: ...
    @overload
    def __getitem__(self, peer: slice) -> list[list[Record]]: ...
    def __getitem__(self, peer: int | slice) -> Sequence[Record] | list[list[Record]]:
        chosen = range(len(self))[peer]
        if isinstance(chosen, range):
            return [list(self[each]) for each in chosen]
        return self.records[self._bounds[chosen] : self._bounds[chosen + 1]]
