"""A data set dealt out to peers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learning.layout import NoRoomError
from gossip_learning.protocol.per_peer import Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.protocol.task.schema import Task
from gossip_learning.testbed.data import offline
from gossip_learning.testbed.data.central_model import (
    Baseline,
    alone_error,
    central_error,
    fit_baseline,
)
from gossip_learning.testbed.data.deals import Shares, deal, deal_by_site, split
from gossip_learning.testbed.data.memo import Memo
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.data.source import NOBODY, describe, read_source
from gossip_learning.testbed.limits import collector_paused

FEW_TEST_ROWS = 10
# Bytes. The first is the most that Ethernet carries in one piece, over IPv4 and IPv6 alike.
LARGER_DATAGRAMS = (1452, 4000, 8000, 16_000, 32_000, 65_000)


@dataclass(frozen=True)
class Dataset:
    task: Task
    # Each peer's records.
    shares: Sequence[Sequence[Record]]
    test: Sequence[Record]
    # What was understood, left out and assumed, for the user to read.
    notes: list[str] = field(default_factory=list)
    # Where peers differ: for each test row, the peer that it belongs to, or `NOBODY`.
    owners: Indices | None = None
    # With --peer-by, each peer's value in that column.
    names: list[str] | None = None
    # Of two classes, the rarer in all the data.
    rare_class: int | None = None

    @cached_property
    def own_test_rows(self) -> dict[int, list[int]]:
        """For each peer that has some, their places in `test`."""
        rows: dict[int, list[int]] = {}
        for row, owner in enumerate([] if self.owners is None else self.owners.tolist()):
            if owner != NOBODY:
                rows.setdefault(owner, []).append(row)
        return rows

    @cached_property
    def train(self) -> Sequence[Record]:
        """The rows that the peers hold, each once."""
        if isinstance(self.shares, Shares):
            return self.shares.records
        return list({id(record): record for share in self.shares for record in share}.values())

    @cached_property
    def baseline(self) -> Baseline:
        with collector_paused():
            baseline = fit_baseline(self.task, self.train, self.test, self.rare_class)
        baseline = baseline._replace(central_error=central_error(self.task, self.train, self.test))
        own = self.own_test_rows.items()
        peers = ((self.shares[peer], [self.test[row] for row in rows]) for peer, rows in own)
        return baseline._replace(alone_error=alone_error(self.task, peers) if own else None)

    @property
    def baseline_error(self) -> float:
        return self.baseline.baseline_error


@collector_paused()
def load(
    options: DataOptions, settings: Mapping[str, Any] | None = None, memo: Memo | None = None
) -> Dataset:
    """`settings` are further keys of the task, such as its learner."""
    if options.test and options.test_rows:
        raise InputError("give either --test or --test-rows")
    if options.peer_by and (options.peers or options.deal or options.records_per_peer != 1):
        raise InputError(
            "--peer-by says which peer holds each row, so it takes no --peers, --deal or "
            "--records-per-peer"
        )
    source = (memo or Memo()).read(read_source, options.for_reading())
    notes = list(source.notes)
    task = Task.from_dict(source.task.to_dict() | dict(settings or {}))
    train, test = split(source, options)
    task = offline.with_telling_parts(task, train)
    if options.top_features:
        whole, task = task, offline.keep_top(task, train, options.top_features)
        notes.append(
            f"kept the top {options.top_features} features by correlation, chosen offline"
            if task != whole
            else "--top-features leaves every feature in; a text counts as one, so see --buckets"
        )
    compiled = with_settings(offline.with_units(task, train), settings or {}, notes)
    task = compiled.task
    if options.ranges:
        task = offline.with_ranges(task, train)
        require_public_ranges(task)
        notes.append(
            "ranges, cuts and categories for --epsilon were taken from the data; "
            "a real swarm needs public ones"
        )
    notes += describe(task, source.left_out)
    if source.sites:
        shares, owners, names = deal_by_site(source.sites, train, test, options, notes)
    else:
        (shares, owners), names = deal(train, test, options, compiled, notes), None
    origin = options.test or f"a seeded {'sample' if options.test_rows else 'tenth'}, held out"
    notes.append(f"{len(shares)} peers; {len(test)} test rows ({origin})")
    dataset = Dataset(task, shares, test, notes, owners, names, source.rare_class)
    if owners is not None:
        notes += _notes_on_owners(dataset)
    return dataset


def _notes_on_owners(dataset: Dataset) -> Iterator[str]:
    if counts := [*map(len, dataset.own_test_rows.values())]:
        usual = int(np.median(counts))
        note = f"{counted(len(counts), 'peer')} with test rows of their own, typically {usual}"
        warning = ", so worst_tenth_error is largely chance; see --test-rows"
        yield note + warning if usual < FEW_TEST_ROWS else note
    if strays := len(dataset.test) - sum(counts):
        yield f"{counted(strays, 'test row')} of no peer, left out of own_error"


def with_settings(task: Task, settings: Mapping[str, Any], notes: list[str]) -> CompiledTask:
    """With larger datagrams, too, if the usual ones cannot carry its model."""
    task = Task.from_dict(task.to_dict() | dict(settings))
    usual = task.max_datagram
    larger = [size for size in LARGER_DATAGRAMS if size > usual and "max_datagram" not in settings]
    for size in larger:
        with suppress(NoRoomError):
            CompiledTask(task).checked()
            break
        task = task.model_copy(update={"max_datagram": size})
    if (size := task.max_datagram) != usual:
        is_whole = size == LARGER_DATAGRAMS[0]
        notes.append(
            f"datagrams of {usual} bytes cannot carry this model, so max_datagram is {size}; "
            + ("Ethernet carries them whole" if is_whole else "IP will fragment them")
        )
    return CompiledTask(task).checked()
