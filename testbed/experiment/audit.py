"""Tries to find the peers' records in what they send, as a member of the swarm could.

A step of a linear model is its record times a number. So the audit takes each row of weights in a
message for a guess at the sender's record, and matches it with every record of the swarm. It tries
the position and the velocity, as they are and less the swarm's mean, and reports the best.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.model.units import SPARSE_LENGTH
from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.layout import FlatLayout, Share
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.matrix import rows_of
from gossip_learning.testbed.experiment.settings import Experiment

EXPOSING_COSINE = 0.9
# In a larger swarm, so many peers' messages are read. All records are still candidates.
MAX_SENDERS = 500
MAX_LISTENERS = 20
# The most numbers that the listeners keep, and that are worked on at once.
KEPT, AT_ONCE = 1 << 25, 1 << 22


@dataclass
class Findings:
    """Shares of the messages, or for a listener of the peers. None where nothing was heard."""

    messages: int
    exposed: float | None
    exposed_by_chance: float | None
    picked: float | None
    picked_at_start: float | None
    picked_by_listener: float | None
    chance: float


class Audit:
    def __init__(self, compiled: CompiledTask, dataset: Dataset, experiment: Experiment) -> None:
        self._layout, peers = compiled.layout, len(dataset.shares)
        self._candidates = _directions(compiled, dataset)
        self._held = np.array([len(share) for share in dataset.shares])
        self._holders, self._starts = (
            np.arange(peers).repeat(self._held),
            self._held.cumsum() - self._held,
        )
        honest = np.flatnonzero(~experiment.faulty_peers(peers))
        honest = experiment.generator("audit").permutation(honest)
        self._mean = self._layout.by_column([0 * m.weights[None] for m in self._layout.initial])[0]
        senders = honest[: max(min(MAX_SENDERS, KEPT // self._mean.size), 2)]
        count = min(max(KEPT // (2 * len(senders) * self._mean.size), 1), MAX_LISTENERS)
        listeners = honest[~experiment.unreachable_peers(peers)[honest]][-count:]
        # Each peer's place among those, or -1.
        self._senders, self._listeners = np.full((2, peers), -1)
        self._senders[senders] = np.arange(len(senders))
        self._listeners[listeners] = np.arange(len(listeners))
        self._sums = np.zeros((len(listeners), len(senders), 2, *self._mean.shape), np.float32)
        self._has_sent = np.full(peers, False)
        self._cycle_sum, self._cycle_count = np.zeros_like(self._mean), 0
        # Counts of messages. The picks are counted for each way of reading them.
        self._messages = self._exposed = self._by_chance = self._matched = self._firsts = 0
        self._picked: Any = 0
        self._picked_first: Any = 0

    def read(
        self,
        senders: Indices,
        receivers: Indices,
        slices: Sequence[Slice],
        sent: Flags,
        heard: Flags,
        are_replies: bool = False,
    ) -> None:
        """Some messages, with a row of each slice. `sent` and `heard` are by (slice, message)."""
        rows = np.flatnonzero(sent.any(axis=0) & (self._senders[senders] >= 0))
        step = max(AT_ONCE // (2 * self._mean[..., 0].size * max(self._candidates.shape)), 1)
        for some in (rows[start : start + step] for start in range(0, len(rows), step)):
            parts = [model[some] for model in slices]
            self._match(senders[some], parts, sent[:, some], are_replies)
            if len(at := np.flatnonzero(self._listeners[receivers[some]] >= 0)):
                places = self._listeners[receivers[some[at]]], self._senders[senders[some[at]]]
                vectors = self._vectors([model[at] for model in parts], heard[:, some[at]])
                np.add.at(self._sums, places, self._both(vectors))

    def end_cycle(self) -> None:
        if self._cycle_count:
            self._mean = self._cycle_sum / self._cycle_count
        self._cycle_sum, self._cycle_count = np.zeros_like(self._mean), 0

    def findings(self) -> dict[str, Any]:
        peers, hits, heard = np.argsort(self._senders)[-self._sums.shape[1] :], 0, 0
        for sums in self._sums:
            for sender in np.flatnonzero(sums.reshape(len(sums), -1).any(axis=1)):
                hits += self._picks(self._products(sums[sender][None]), peers[[sender]])[0]
                heard += 1

        def share(count: Any, total: int) -> float | None:
            return float(np.max(count) / total) if total else None

        exposed = share(self._exposed, self._messages), share(self._by_chance, self._messages)
        picked = share(self._picked, self._matched), share(self._picked_first, self._firsts)
        chance = 1 / len(self._senders)
        return asdict(Findings(self._messages, *exposed, *picked, share(hits, heard), chance))

    def _match(
        self, senders: Indices, slices: Sequence[Slice], sent: Flags, are_replies: bool
    ) -> None:
        vectors, first = self._vectors(slices, sent), slices[0]
        self._cycle_sum += vectors.sum(axis=0)
        self._cycle_count += len(vectors)
        self._messages += len(vectors)
        self._exposed += self._resembling(vectors, senders)
        self._by_chance += self._resembling(
            vectors, (senders + len(self._held) // 2) % len(self._held)
        )
        is_first = ~self._has_sent[senders] & (not are_replies)
        self._has_sent[senders] |= is_first
        # A resting peer's messages have no step in them, and would only thin the picks out.
        is_awake = schedule.activity(first.maturity) > 0 if isinstance(first, Share) else True
        if len(rows := np.flatnonzero(is_awake | is_first)):
            picks = self._picks(self._products(self._both(vectors[rows])), senders[rows])
            self._matched, self._firsts = (
                self._matched + len(rows),
                self._firsts + int(is_first.sum()),
            )
            self._picked += picks.sum(axis=0)
            self._picked_first += picks[is_first[rows]].sum(axis=0)

    def _resembling(self, vectors: Floats, peers: Indices) -> int:
        """How many messages have a vector that points along a record of that peer's."""
        counts = self._held[peers]
        messages = np.arange(len(peers)).repeat(counts)
        offsets = self._starts[peers] - (counts.cumsum() - counts)
        places, found = offsets[messages] + np.arange(len(messages)), np.full(len(peers), False)
        least = EXPOSING_COSINE * np.linalg.norm(vectors, axis=-1)
        for some in np.array_split(
            np.arange(len(places)), len(places) * self._mean.size // AT_ONCE + 1
        ):
            records, at = self._candidates[places[some]], messages[some]
            records = records.toarray() if sparse.issparse(records) else records
            is_near = abs(np.vecdot(vectors[at], records[:, None, None])) > least[at]
            found[at[is_near.any(axis=(1, 2))]] = True
        return int(found.sum())

    def _vectors(self, slices: Sequence[Slice], present: Flags) -> Floats:
        """By (message, position or velocity, row, column), with zeros for absent slices."""
        pairs = zip(slices, present, strict=True)
        return self._layout.by_column([(model.weights.T * flags).T for model, flags in pairs])

    def _both(self, vectors: Floats) -> Floats:
        """As they are, and less the last cycle's mean."""
        return np.stack([vectors, (vectors - self._mean) * (vectors != 0)], axis=1)

    def _products(self, vectors: Floats) -> Floats:
        """With each candidate, in place of the columns."""
        products: Floats = vectors.reshape(-1, vectors.shape[-1]) @ self._candidates.T
        return products.reshape(*vectors.shape[:-1], -1)

    def _picks(self, products: Floats, senders: Indices) -> Flags:
        """For each message and way of reading it, whether none matches better than its sender's."""
        matches = (
            np.square(products, dtype=float)
            .sum(axis=-2)
            .reshape(len(senders), -1, len(self._holders))
        )
        own = (matches * (self._holders == senders[:, None, None])).max(axis=-1)
        picks: Flags = (own > 0) & (own >= matches.max(axis=-1) * (1 - 1e-6))
        return picks


def _directions(compiled: CompiledTask, dataset: Dataset) -> Any:
    """Every peer's true records in the learner's units, each at a length of 1."""
    rows = rows_of(compiled, [record for share in dataset.shares for record in share])
    dense, values = rows.dense, rows.values
    if isinstance(compiled.layout, FlatLayout):
        dense, values = compiled.layout.units.values(dense), values * SPARSE_LENGTH
    squares = np.square(dense, dtype=float).sum(axis=1) + np.bincount(
        rows.owners, values**2, len(dense)
    )
    lengths = np.sqrt(squares) + 1e-300
    dense = (dense / lengths[:, None]).astype(np.float32)
    if dense.shape[1] == compiled.encoder.width:
        return dense
    places = rows.owners, rows.columns - dense.shape[1]
    shape = len(dense), compiled.encoder.width - dense.shape[1]
    rest = sparse.csr_array((values / lengths[rows.owners], places), shape, np.float32)
    return sparse.hstack([sparse.csr_array(dense), rest], format="csr")
