"""Which rows are held out, and which peer gets which."""

import random
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from typing import overload

import numpy as np

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.readers.packed import PackedRecords
from gossip_learning.testbed.data.matrix import labels_of
from gossip_learning.testbed.data.options import DataOptions, Dirichlet, PlainDeal
from gossip_learning.testbed.data.source import NOBODY, Sites, Source

HELD_OUT_SHARE = 0.1
# For a Dirichlet deal, a number to predict is cut into this many equally common classes.
NUMBER_BANDS = 10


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


def split(source: Source, options: DataOptions) -> tuple[PackedRecords, PackedRecords]:
    """The training rows, in random order, and the test rows."""
    order = array("I", range(len(source.records)))
    random.Random(f"rows {options.seed}").shuffle(order)
    rows = source.records.in_order(np.asarray(order))
    if source.test:
        return rows, source.test
    held_out, most = max(round(len(rows) * HELD_OUT_SHARE), 1), len(rows) - 1
    if source.sites:
        # Every site gives one row before any gives two, then all in proportion. Each keeps one.
        sites = source.sites.of_rows[rows.rows]
        sizes, by_site = np.bincount(sites), sites.argsort(kind="stable")
        ranks = np.empty_like(sites)
        ranks[by_site] = np.arange(len(sites)) - (sizes.cumsum() - sizes)[sites[by_site]]
        turns = np.where(ranks + 1 < sizes[sites], ranks / sizes[sites], 1)
        rows, most = rows.in_order(turns.argsort(kind="stable")), int(np.sum(turns < 1))
        held_out = max(min(held_out, most), int(np.sum(turns == 0)), 1)
    if options.test_rows and options.test_rows > most:
        each = ", at least one for each peer" if source.sites else ""
        raise InputError(f"--test-rows must leave some of the {len(rows)} rows to train on{each}")
    held_out = options.test_rows or held_out
    return rows[held_out:], rows[:held_out]


def deal(
    train: PackedRecords,
    test: PackedRecords,
    options: DataOptions,
    compiled: CompiledTask,
    notes: list[str],
) -> tuple[Sequence[Sequence[Record]], Indices | None]:
    """The shares, and where peers differ, each test row's peer. `train` is in random order."""
    if options.deal is None:
        return _equal_samples(train, options, notes), None
    if options.peers is None:
        raise InputError("--deal needs --peers, the number of peers to deal the rows to")
    if options.records_per_peer != 1:
        raise InputError("--deal gives out every training row, so it takes no --records-per-peer")
    if options.peers > len(train):
        raise InputError(
            f"--deal cannot give each of {options.peers} peers one of {len(train)} rows"
        )
    if isinstance(options.deal, Dirichlet):
        labels = [labels_of(compiled, train), labels_of(compiled, test)]
        if not compiled.classes:
            edges = np.quantile(labels[0], np.arange(1, NUMBER_BANDS) / NUMBER_BANDS)
            labels = [edges.searchsorted(part).astype(float) for part in labels]
        generator = np.random.default_rng(random.Random(f"deal {options.seed}").getrandbits(128))
        holders = _draw_holders(labels[0], options.peers, options.deal.alpha, generator)
        owners = _like_holders(holders, labels[0], labels[1], generator)
    else:
        if options.deal == "by-label":
            train = train.in_order(labels_of(compiled, train).argsort(kind="stable"))
        sizes = _sizes(options.deal, len(train), options.peers)
        holders, owners = np.repeat(np.arange(options.peers), sizes), None
    return _held_by(train, holders, f"dealt {options.deal}", notes), owners


def deal_by_site(
    sites: Sites, train: PackedRecords, test: PackedRecords, options: DataOptions, notes: list[str]
) -> tuple[Sequence[Sequence[Record]], Indices | None, list[str]]:
    """With the peers' names, too. A site that has no training row with a label is no peer."""
    present, holders = np.unique(sites.of_rows[train.rows], return_inverse=True)
    # The last entry is for `NOBODY`.
    peers = np.full(len(sites.names) + 1, NOBODY)
    peers[present] = np.arange(len(present))
    shares = _held_by(train, holders, f"dealt by {quoted(options.peer_by)}", notes)
    names = [sites.names[site] for site in present.tolist()]
    return shares, peers[sites.of_test_rows[test.rows]], names


def _held_by(train: PackedRecords, holders: Indices, how: str, notes: list[str]) -> Shares:
    """`holders` has each row's peer."""
    sizes = np.bincount(holders).tolist()
    each = str(sizes[0]) if min(sizes) == max(sizes) else f"{min(sizes)} to {max(sizes)}"
    notes.append(f"all {len(train)} training rows are {how}: {each} for a peer")
    return Shares(train.in_order(holders.argsort(kind="stable")), np.cumsum([0, *sizes]).tolist())


def _draw_holders(
    labels: Floats, peers: int, alpha: float, generator: np.random.Generator
) -> Indices:
    holders = np.empty(len(labels), np.intp)
    for label in np.unique(labels):
        rows, ends = labels == label, generator.dirichlet(np.full(peers, alpha)).cumsum()
        holders[rows] = ends[:-1].searchsorted(_spread(int(rows.sum()), generator))
    # A peer that drew nothing gets a random one of the rows that are not a peer's first.
    held, first = np.unique(holders, return_index=True)
    spare = generator.permutation(np.delete(np.arange(len(labels)), first))
    holders[spare[: peers - len(held)]] = np.setdiff1d(np.arange(peers), held)
    return holders


def _like_holders(
    holders: Indices, labels: Floats, test_labels: Floats, generator: np.random.Generator
) -> Indices:
    """Each class's test rows go to the peers in the shares in which they hold its training rows."""
    owners = np.full(len(test_labels), NOBODY)
    for label in np.intersect1d(labels, test_labels):
        rows, known = test_labels == label, np.sort(holders[labels == label])
        owners[rows] = known[(_spread(int(rows.sum()), generator) * len(known)).astype(np.intp)]
    return owners


def _spread(count: int, generator: np.random.Generator) -> Floats:
    """Evenly spaced numbers from 0 up to 1, in random order."""
    return (generator.permutation(count) + generator.random()) / count


def _sizes(kind: PlainDeal, rows: int, peers: int) -> list[int]:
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
