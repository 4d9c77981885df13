"""Which peer gets which training rows."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import overload

import numpy as np

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.testbed.data.options import DataOptions, Deal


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


def deal(
    train: PackedRecords, options: DataOptions, label: Callable[[object], float], notes: list[str]
) -> Sequence[Sequence[Record]]:
    """`train` is in random order, and `label` gives a label's place in the order of labels."""
    if options.deal is None:
        return _equal_samples(train, options, notes)
    if options.peers is None:
        raise InputError("--deal needs --peers, the number of peers to deal the rows to")
    if options.records_per_peer != 1:
        raise InputError("--deal gives out every training row, so it takes no --records-per-peer")
    if options.peers > len(train):
        raise InputError(
            f"--deal cannot give each of {options.peers} peers one of {len(train)} rows"
        )
    if options.deal == "by-label":
        labels = np.fromiter((label(row["label"]) for row in train.without_features()), np.float64)
        train = train.in_order(labels.argsort(kind="stable"))
    sizes = _sizes(options.deal, len(train), options.peers)
    each = str(sizes[0]) if min(sizes) == max(sizes) else f"{min(sizes)} to {max(sizes)}"
    notes.append(f"all {len(train)} training rows are dealt {options.deal}: {each} for a peer")
    return Shares(train, list(accumulate(sizes, initial=0)))


def _sizes(kind: Deal, rows: int, peers: int) -> list[int]:
    def zipf(first: int) -> list[int]:
        return [max(first // k**2, 1) for k in range(1, peers + 1)]

    if kind == "zipf":
        first = bisect_right(range(1, rows + 1), rows, key=lambda size: sum(zipf(size)))
        others = zipf(first)[1:]
    elif kind == "one-rich":
        others = [1] * (peers - 1)
    else:
        return [(rows + peer) // peers for peer in range(peers)]
    return [rows - sum(others), *others]


def _equal_samples(
    train: PackedRecords, options: DataOptions, notes: list[str]
) -> Sequence[Sequence[Record]]:
    each = options.records_per_peer
    if len(train) < each:
        raise InputError(f"there are {len(train)} training rows, too few for {each} on each peer")
    peers = options.peers or len(train) // each
    if peers * each > len(train):
        notes.append(f"{len(train)} training rows are repeated to give {peers * each} records")
        rows = list(train)
        return [[rows[(peer * each + i) % len(rows)] for i in range(each)] for peer in range(peers)]
    if peers * each < len(train):
        notes.append(f"a seeded sample of {peers * each} of the {len(train)} training rows is used")
    return Shares(train, range(0, peers * each + 1, each))
