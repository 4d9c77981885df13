"""All that a peer learns from and has learned: records, models, their cache, and the estimates.

`paper.trainer` and `optimiser.trainer` fill this in. Like every `State`, it works for one peer or
many.
"""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from gossip_learning.protocol.estimates import Estimate
from gossip_learning.protocol.estimates.census import Census
from gossip_learning.protocol.estimates.doubt import Doubt
from gossip_learning.protocol.learning.cache import ModelCache
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.per_peer import PerPeer, State, among, any_of, is_not, maximum, where

Sharing: TypeAlias = Literal["waiting", "learning", "resting"]


class Trainer(State, ABC):
    def __init__(self, layout: Layout, rng: random.Random) -> None:
        """It is ready once it has been given its records, which may be none."""
        self.layout, self._rng = layout, rng
        self.records: Records | None = None
        self.cache = ModelCache(layout)
        self.census = Census(rng)
        self.revision = 0  # counts changes, so that others can tell when their copy is old
        self.diverged = 0  # counts the updates that failed
        self._held = 0
        # Whether it was told of a swarm to join.
        self.expects_company = False
        # How many peers it may gossip with.
        self.neighbours: PerPeer = math.inf
        self._doubt = Doubt()
        self._has_noisy_records: PerPeer = False

    @property
    def estimates(self) -> Sequence[Estimate[Any]]:
        """Those that ride on a message beside the model, in the order in which they travel."""
        return (self.census,)

    @property
    def estimated_error(self) -> PerPeer:
        """The swarm's 0-1 error or RMSE on new cases, or NaN where it cannot be trusted."""
        (peers, records), (error, unit) = self.census.shown(), self._running_error()
        layout, learner = self.layout, self.layout.learner
        # Parameters beyond a linear model's fit noise twice as well. A record of many classes
        # teaches several outputs at once, though not all of them.
        linear = learner.outputs * sum(span.width for span in layout.spans)
        parameters = max(2 * layout.weights - linear, layout.weights) / math.sqrt(learner.outputs)
        is_sure = self._doubt.is_small(
            error / unit, maximum(records, 1.0), parameters, learner.regression
        )
        # With few fixed neighbours, a model may fit only nearby records, and a peer cannot tell.
        is_mixed = (peers > 1.5) & (peers < 2 * self.neighbours + 0.5)
        return where(is_sure & is_mixed & is_not(self._has_noisy_records), error, math.nan)

    @abstractmethod
    def _running_error(self) -> tuple[PerPeer, PerPeer]:
        """The error on the swarm's records, as gossip tells it, and the error that counts as 1."""

    @property
    @abstractmethod
    def is_new(self) -> PerPeer:
        """Whether it should ask other peers for their model."""

    @property
    @abstractmethod
    def sharing(self) -> Sharing: ...

    @property
    def samples_records(self) -> PerPeer:
        """Whether it holds more records than one update takes."""
        return self._held > self.layout.batch_size

    def set_examples(self, examples: Sequence[Example], changed: int | None = None) -> None:
        """So many records are new, altered or gone. By default, all that it now holds are new."""
        self.records = Records(self.layout, self._rng, [examples]) if examples else None
        self.count_records(len(examples), len(examples) if changed is None else changed)
        self.rescore()

    def count_records(self, held: PerPeer, changed: PerPeer) -> None:
        self._doubt.start_again(2 * changed > held)
        self._held = held
        self.census.set_records(held)

    def rescore(self) -> None:
        """The records that an update takes have changed."""
        if records := self.records:
            self._has_noisy_records = records.block(0).noisy

    def hear(self, number: int, report: Any) -> None:
        """Merge a received report into the estimate that has this number."""
        self.estimates[number].merge(report)

    @abstractmethod
    def begin_cycle(self, is_alone: PerPeer, has_view: PerPeer) -> None:
        """Before the peer sends. Without a view, others hear from it only by asking."""

    @abstractmethod
    def receive(self, index: int, received: Slice) -> PerPeer:
        """Learn from one slice. Returns whether it was refused as implausible."""

    @abstractmethod
    def outgoing(self, index: int, is_reply: bool) -> Slice: ...

    @abstractmethod
    def shows(self, index: int, is_reply: bool) -> PerPeer:
        """Whether the `outgoing` slice may leave the peer."""

    @abstractmethod
    def go_first(self) -> None:
        """For experiments: the peer sends a model from now on, and waits for nobody."""

    @abstractmethod
    def train_alone(self) -> None:
        """One cycle of a peer that has nobody to gossip with."""

    def let_go(self, examples: Sequence[Example]) -> None:
        """These records have been pushed out. What they have taught may stay."""

    def forget_past(self) -> None:
        """All records are being erased, and so is what those that were pushed out have left."""

    def unlearn(self) -> None:
        """A record has been erased. Whatever is made of the peer's records alone starts again."""

    def predictor(self, early: bool = False) -> Predictor:
        """For the model that answers, or an `early` one. It is valid until `revision` changes."""
        return Predictor(self.layout, *self.cache.in_place())

    def _redraw(self) -> None:
        if any_of(samples_records := self.samples_records):
            [peer] = among(samples_records, self)
            assert peer.records
            peer.records.redraw()
            peer.rescore()
