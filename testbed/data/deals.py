"""Which peer gets which training rows."""

from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate, pairwise

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.testbed.data.options import DataOptions, Deal


def deal(
    train: list[Record], options: DataOptions, label: Callable[[object], float], notes: list[str]
) -> list[list[Record]]:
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
        train = sorted(train, key=lambda record: label(record["label"]))
    sizes = _sizes(options.deal, len(train), options.peers)
    each = str(sizes[0]) if min(sizes) == max(sizes) else f"{min(sizes)} to {max(sizes)}"
    notes.append(f"all {len(train)} training rows are dealt {options.deal}: {each} for a peer")
    return [train[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]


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
    train: list[Record], options: DataOptions, notes: list[str]
) -> list[list[Record]]:
    each = options.records_per_peer
    if len(train) < each:
        raise InputError(f"there are {len(train)} training rows, too few for {each} on each peer")
    peers = options.peers or len(train) // each
    if peers * each > len(train):
        notes.append(f"{len(train)} training rows are repeated to give {peers * each} records")
    elif peers * each < len(train):
        notes.append(f"a seeded sample of {peers * each} of the {len(train)} training rows is used")
    return [[train[(peer * each + i) % len(train)] for i in range(each)] for peer in range(peers)]
