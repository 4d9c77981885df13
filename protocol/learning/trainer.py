"""All that some peers learn from and have learned: records, models, their cache, and estimates.

`paper.trainer` and `optimiser.trainer` fill this in.
"""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from gossip_learning.protocol.estimates import Estimate, Reports
from gossip_learning.protocol.estimates.census import Census
from gossip_learning.protocol.estimates.doubt import Doubt
from gossip_learning.protocol.learning.cache import ModelCache
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.per_peer import ONE, Flags, Floats, Indices, Integers, turns

Sharing: TypeAlias = Literal["waiting", "learning", "resting"]


class Trainer(ABC):
    def __init__(self, layout: Layout, rng: random.Random, asked: Flags | None = None) -> None:
        """`asked` tells for each peer whether it will have to predict. By default there is one.

        It is ready once it has been given its records, which may be none.
        """
        asked = np.array([True]) if asked is None else asked
        self.layout, self._rng, self.everyone = layout, rng, np.arange(len(asked))
        self.records = Records(layout, rng, [()] * len(asked))
        self.cache = ModelCache(layout, asked)
        self.census = Census(rng, len(asked))
        # Those that ride on a message beside the model, in the order in which they travel.
        self.estimates: list[Estimate] = [self.census]
        self.revision = 0  # counts changes, so that others can tell when their copy is old
        self.diverged = 0  # counts the updates that failed
        # Whether it was told of a swarm to join.
        self.expects_company = False
        # How many peers each may gossip with.
        self.neighbours = np.full(len(asked), math.inf)
        # The `age` of a model that is not sent in this cycle, since all have it. Otherwise zero.
        self.quiet = np.zeros(len(asked), int)
        self._doubt = Doubt(len(asked))
        self._has_noisy_records = np.full(len(asked), False)

    def set_shares(self, shares: Sequence[Sequence[Example]], changed: Integers) -> None:
        """Each peer's records, and how many of them are new, altered or gone."""
        held = np.array([*map(len, shares)])
        self._doubt.start_again(np.flatnonzero(2 * changed > held))
        self._count_records(held, changed)
        self._has_noisy_records |= np.array([bool(each and each[0].noisy) for each in shares])
        self.records = Records(self.layout, self._rng, shares)

    def swarm(self, rows: Indices) -> Floats:
        """For each peer, its estimates of the swarm's peers, records and error on new cases.

        That is the 0-1 error or the RMSE, or NaN where it cannot be trusted.
        """
        (peers, records), (error, unit) = self.census.shown(rows), self._running_error(rows)
        layout, learner = self.layout, self.layout.learner
        # Parameters beyond a linear model's fit noise twice as well. A record of many classes
        # teaches several outputs at once, though not all of them.
        linear = learner.outputs * sum(span.width for span in layout.spans)
        parameters = max(2 * layout.weights - linear, layout.weights) / math.sqrt(learner.outputs)
        counted = np.maximum(records, 1.0)
        is_sure = self._doubt.is_small(rows, error / unit, counted, parameters, learner.regression)
        # With few fixed neighbours, a model may fit only nearby records, and a peer cannot tell.
        is_mixed = (peers > 1.5) & (peers < 2 * self.neighbours[rows] + 0.5)
        error = np.where(is_sure & is_mixed & ~self._has_noisy_records[rows], error, math.nan)
        return np.array([peers, records, error]).T

    def reports(self, rows: Indices) -> list[Reports]:
        return [estimate.reports(rows) for estimate in self.estimates]

    def hear(self, number: int, rows: Indices, reports: Reports) -> None:
        """Merges received reports into the estimate that has this number."""
        self.estimates[number].merge(rows, reports)

    @abstractmethod
    def receive(self, index: int, rows: Indices, received: Slice) -> Flags:
        """Learns from a slice. Returns whether each was refused as implausible."""

    def hear_in_turns(self, number: int, rows: Indices, reports: Reports) -> None:
        """As `hear`, where `rows` may name a peer more than once."""
        for turn in turns(rows):
            self.hear(number, rows[turn], reports[turn])

    def receive_in_turns(self, index: Any, rows: Indices, received: Slice) -> Flags:
        """With a `Model`, whose slices are all alike, each arrival may have its own `index`."""
        refused = np.zeros(len(rows), bool)
        for turn in turns(rows * len(self.layout.codecs) + index):
            which = index[turn] if np.ndim(index) else index
            refused[turn] = self.receive(which, rows[turn], received[turn])
        return refused

    @abstractmethod
    def begin_cycle(self, rows: Indices, is_alone: Flags, has_view: Flags) -> None:
        """Before these peers send. Without a view, others hear from one only by asking."""

    @abstractmethod
    def outgoing(self, index: int, rows: Indices, is_reply: bool) -> tuple[Slice, Flags]:
        """A copy of each peer's slice, and whether it may leave that peer."""

    @abstractmethod
    def is_new(self, rows: Indices) -> Flags:
        """Whether each should ask other peers for their model."""

    @abstractmethod
    def go_first(self, rows: Indices = ONE) -> None:
        """For experiments: these peers send a model from now on, and wait for nobody."""

    def age(self, rows: Indices) -> Integers:
        """Quiet peers whose models have the same age have the same model."""
        return self.quiet[rows]

    def hear_age(self, rows: Indices, ages: Integers | int) -> None:  # noqa: B027
        """Another peer has told its `age` in place of its model."""

    def rouse(self, rows: Indices) -> None:  # noqa: B027
        """These peers are not to be quiet for a while."""

    def train_alone(self, rows: Indices = ONE) -> None:  # noqa: B027
        """One cycle of peers that have nobody to gossip with."""

    @abstractmethod
    def _count_records(self, held: Integers, changed: Integers) -> None: ...

    @abstractmethod
    def _running_error(self, rows: Indices) -> tuple[Floats, Floats | float]:
        """The error on the swarm's records, as gossip tells it, and the error that counts as 1."""

    # The rest is for a daemon, whose trainer has one row.

    @property
    @abstractmethod
    def sharing(self) -> Sharing: ...

    def set_examples(self, examples: Sequence[Example], changed: int | None = None) -> None:
        """By default, all that it now holds are new."""
        self.set_shares([examples], np.array([len(examples) if changed is None else changed]))

    def let_go(self, examples: Sequence[Example]) -> None:  # noqa: B027
        """These records have been pushed out. What they have taught may stay."""

    def forget_past(self) -> None:  # noqa: B027
        """All records are being erased, and so is what those that were pushed out have left."""

    def unlearn(self) -> None:  # noqa: B027
        """A record has been erased. Whatever is made of the peer's records alone starts again."""

    def predictor(self, early: bool = False) -> Predictor:
        """For the model that answers, or an `early` one. It is valid until `revision` changes."""
        return Predictor(self.layout, *self.cache.in_place())
