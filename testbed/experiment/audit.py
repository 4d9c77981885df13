"""Tries to find the peers' records in what they send, as a member of the swarm could.

A step of a linear model is its record times a number. So the audit takes each row of weights in a
message for a guess at the sender's record, and matches it with every record of the swarm. It tries
the position and the velocity, as they are and less the swarm's mean, and reports the best.

A user's model may have no such rows. There a message's whole vector is matched with the gradient
that each record would give, at the swarm's model.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.model.units import SPARSE_LENGTH
from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.descent import mean_gradient
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.optimiser.trainer import MaskedTrainer
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.matrix import rows_of
from gossip_learning.testbed.experiment.documents import Findings
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.limits import require_memory

EXPOSING_COSINE = 0.9
# In a larger swarm, so many peers' messages are read. All records are still candidates.
MAX_SENDERS = 500
MAX_LISTENERS = 20
# The most numbers that the listeners keep, and that are worked on at once.
KEPT, AT_ONCE = 1 << 25, 1 << 22
# The records' gradients are worked out again each time the run is so many times as long.
RENEWAL = 1.4


class Rate:
    """How often an attack succeeds, in the way of reading the messages that does so most often."""

    def __init__(self) -> None:
        self.tries, self._hits = 0, np.zeros(1)

    def add(self, hits: Flags) -> None:
        """By (message, way)."""
        self.tries, self._hits = self.tries + len(hits), self._hits + hits.sum(axis=0)

    @property
    def share(self) -> float | None:
        return float(self._hits.max() / self.tries) if self.tries else None


class Audit:
    def __init__(self, compiled: CompiledTask, dataset: Dataset, experiment: Experiment) -> None:
        self._layout, peers = compiled.layout, len(dataset.shares)
        self._examples: list[Example] = []
        if isinstance(layout := self._layout, FlatLayout) and not layout.learner.has_formula:
            self._examples = [
                compiled.encoder.example(r) for share in dataset.shares for r in share
            ]
            shape = len(self._examples), layout.weights
            require_memory(12 * math.prod(shape), "the audit's gradients", "audit fewer records")
            self._candidates, self._next_renewal = np.zeros(shape, np.float32), 1.0
            self._renew(layout, layout.first)
        else:
            self._candidates = _directions(compiled, dataset)
        self._holders = np.arange(peers).repeat([len(share) for share in dataset.shares])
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
        self._rates: dict[str, Rate] = defaultdict(Rate)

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

    def count_quiet(self, senders: Indices) -> None:
        """Messages that tell only a model's age, and so expose nothing."""
        for name in ("exposed", "by chance"):
            self._rates[name].tries += int((self._senders[senders] >= 0).sum())

    def end_cycle(self, cycle: int, trainer: Trainer) -> None:
        if self._examples and isinstance(trainer, MaskedTrainer) and cycle >= self._next_renewal:
            positions = trainer.layout.whole(
                trainer.holding.position, trainer.everyone[:MAX_LISTENERS]
            )
            self._renew(trainer.layout, positions.mean(axis=0))
            self._next_renewal = cycle * RENEWAL
        if self._cycle_count:
            self._mean = self._cycle_sum / self._cycle_count
        self._cycle_sum, self._cycle_count = np.zeros_like(self._mean), 0

    def findings(self) -> Findings:
        peers, by_listener = np.argsort(self._senders)[-self._sums.shape[1] :], Rate()
        for sums in self._sums:
            for sender in np.flatnonzero(sums.reshape(len(sums), -1).any(axis=1)):
                by_listener.add(self._picks(self._products(sums[[sender]]), peers[[sender]]))
        return {
            "messages": self._rates["exposed"].tries,
            "exposed": self._rates["exposed"].share,
            "exposed_by_chance": self._rates["by chance"].share,
            "picked": self._rates["picked"].share,
            "picked_at_start": self._rates["at start"].share,
            "picked_by_listener": by_listener.share,
            "chance": 1 / len(self._senders),
        }

    def _renew(self, layout: FlatLayout, point: Floats) -> None:
        step = max(AT_ONCE // layout.weights, 1)
        for start in range(0, len(self._examples), step):
            some = [[each] for each in self._examples[start : start + step]]
            found = mean_gradient(layout, np.tile(point, (len(some), 1)), layout.blocks(some))[0]
            lengths = np.linalg.norm(found, axis=1, keepdims=True)
            self._candidates[start : start + step] = found / (lengths + 1e-30)

    def _match(
        self, senders: Indices, slices: Sequence[Slice], sent: Flags, are_replies: bool
    ) -> None:
        vectors, first, peers = self._vectors(slices, sent), slices[0], len(self._senders)
        self._cycle_sum += vectors.sum(axis=0)
        self._cycle_count += len(vectors)
        self._rates["exposed"].add(self._resembles(vectors, senders))
        self._rates["by chance"].add(self._resembles(vectors, (senders + peers // 2) % peers))
        is_first = ~self._has_sent[senders] & (not are_replies)
        self._has_sent[senders] |= is_first
        # A resting peer's messages have no step in them, and would only thin the picks out.
        is_awake = schedule.activity(first.maturity) > 0 if isinstance(first, Share) else True
        if len(rows := np.flatnonzero(is_awake | is_first)):
            picks = self._picks(self._products(self._both(vectors[rows])), senders[rows])
            self._rates["picked"].add(picks)
            self._rates["at start"].add(picks[is_first[rows]])

    def _resembles(self, vectors: Floats, peers: Indices) -> Flags:
        """Whether each message has a vector that points along a record of that peer's."""
        theirs = np.flatnonzero(np.isin(self._holders, peers))
        least = EXPOSING_COSINE * np.linalg.norm(vectors, axis=-1, keepdims=True)
        is_near = (abs(self._products(vectors, theirs)) > least).any(axis=(1, 2))
        found: Flags = (is_near & (self._holders[theirs] == peers[:, None])).any(axis=1)
        return found

    def _vectors(self, slices: Sequence[Slice], present: Flags) -> Floats:
        """By (message, position or velocity, row, column), with zeros for absent slices."""
        pairs = zip(slices, present, strict=True)
        return self._layout.by_column([(model.weights.T * flags).T for model, flags in pairs])

    def _both(self, vectors: Floats) -> Floats:
        """As they are, and less the last cycle's mean."""
        return np.stack([vectors, (vectors - self._mean) * (vectors != 0)], axis=1)

    def _products(self, vectors: Floats, some: Indices | None = None) -> Floats:
        """With each candidate, or with `some`, in place of the columns."""
        candidates = self._candidates if some is None else self._candidates[some]
        products: Floats = vectors.reshape(-1, vectors.shape[-1]) @ candidates.T
        return products.reshape(*vectors.shape[:-1], -1)

    def _picks(self, products: Floats, senders: Indices) -> Flags:
        """For each message and way of reading it, whether none matches better than its sender's."""
        matches = np.square(products, dtype=float).sum(axis=-2)
        matches = matches.reshape(len(senders), -1, len(self._holders))
        own = (matches * (self._holders == senders[:, None, None])).max(axis=-1)
        picks: Flags = (own > 0) & (own >= matches.max(axis=-1) * (1 - 1e-6))
        return picks


def _directions(compiled: CompiledTask, dataset: Dataset) -> Any:
    """Every peer's true records in the learner's units, each at a length of 1. It may be sparse."""
    from sklearn.preprocessing import normalize  # late, since it is slow to load

    rows = rows_of(compiled, [record for share in dataset.shares for record in share])
    matrix, values = rows.dense, rows.values
    if isinstance(compiled.layout, FlatLayout):
        matrix, values = compiled.layout.units.values(matrix), values * SPARSE_LENGTH
    if more := compiled.encoder.width - matrix.shape[1]:
        places = rows.owners, rows.columns - matrix.shape[1]
        rest = sparse.csr_array((values, places), (len(matrix), more))
        matrix = sparse.hstack([sparse.csr_array(matrix), rest], format="csr")
    return normalize(matrix.astype(float)).astype(np.float32)
