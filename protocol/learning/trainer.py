"""All that a peer learns from and has learned: records, models, their cache, and the estimates.

`node.py` applies the paper's algorithm to it. Like every `State`, it works for one peer or many.
"""

import random
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gossip_learning.protocol.estimates import Estimate
from gossip_learning.protocol.estimates.census import Census
from gossip_learning.protocol.estimates.error import ErrorEstimate
from gossip_learning.protocol.learning.cache import ModelCache
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.learning.withholding import Withholding
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Example, Slice
from gossip_learning.protocol.per_peer import (
    PerPeer,
    State,
    among,
    any_of,
    inner,
    is_not,
    maximum,
    minimum,
    replaced,
)

MAX_STEPS_ALONE_PER_RECORD = 50


class Trainer(State):
    # The kinds of `estimates`, in the order in which they travel.
    ESTIMATES: ClassVar[tuple[type[Estimate[Any]], ...]] = (Census, ErrorEstimate)

    def __init__(self, layout: Layout, rng: random.Random) -> None:
        """It is ready once it has been given its records, which may be none."""
        self.layout, self._rng = layout, rng
        self.records: Records | None = None
        self.models = [rule.new_models() for rule in layout.rules]
        self.cache = ModelCache(layout)
        self.census = Census(rng)
        self.error = ErrorEstimate(layout.learner.regression)
        self.withholding = Withholding(len(layout.spans), layout.learner.traits.first_models)
        self.revision = 0  # counts changes, so that others can tell when their copy is old
        self.diverged = 0  # counts the updates that failed
        self._held = self._steps_alone = 0
        self._is_blank = True

    @property
    def estimates(self) -> tuple[Estimate[Any], ...]:
        return self.census, self.error

    @property
    def freshest(self) -> list[Slice]:
        return [models.freshest for models in self.models]

    @property
    def age(self) -> int:
        return max(int(model.age) for model in self.freshest)

    @property
    def samples_records(self) -> PerPeer:
        """Whether it holds more records than one update takes."""
        return self._held > self.layout.learner.traits.batch_size

    def set_examples(self, examples: Sequence[Example]) -> None:
        self.records = Records(self.layout, self._rng, [examples]) if examples else None
        self.count_records(len(examples))
        self.rescore()

    def count_records(self, held: PerPeer) -> None:
        self._held, self._steps_alone = held, held * minimum(held, MAX_STEPS_ALONE_PER_RECORD)
        self.census.set_records(held)
        self.error.on_score(0.0, 0.0, 0)  # the last score was on the old records

    def restore(self, freshest: Sequence[Slice], cache: Sequence[Slice]) -> None:
        for index, model in enumerate(freshest):
            self.models[index].restore(model, is_shared=not self.withholding.withholds(index))
        self.cache.restore(cache)
        self.revision += 1
        self._is_blank = not self.age
        self.rescore()

    def rescore(self) -> None:
        if (records := self.records) and len(self.models) > 1:
            for index, models in enumerate(self.models):
                records.note(index, models.freshest, records.block(index))

    def hear(self, number: int, report: Any) -> None:
        """Merge a received report into the estimate that has this number."""
        self.withholding.on_heard()
        self.estimates[number].merge(report)

    def screen(self, index: int, received: Slice) -> tuple[PerPeer, PerPeer, Slice, Slice]:
        """Whether a slice is taken, whether it is refused, and the two models for createModel.

        A learner may ignore an untrained slice. That is no refusal, as its sender did no wrong.
        """
        withholding, is_trained = self.withholding, received.age > 0
        self.revision += 1
        if any_of(is_uncounted := self.layout.rules[index].is_uncounted(received)):
            among(is_uncounted, self.census)[0].hear_of_uncounted(is_hop=index == 0)
        is_taken, m1, m2 = self.models[index].screen(
            received, withholding.withholds(index), withholding.saw_start
        )
        is_refused = is_not(is_taken) & is_trained
        withholding.on_model(index, is_taken & is_trained, is_refused)
        return is_taken, is_refused, m1, m2

    def block(self, index: int, alone: bool = False) -> Block | None:
        """The records for one update of this slice. `update` must follow."""
        if not (records := self.records):
            return None
        block = records.block(index)
        block.rest, block.alone = records.rest(index), alone
        block.swarm_records = maximum(self.census.records_to_learn_for(), block.held)
        if self.layout.learner.regression:
            block.swarm_error = self.error.shown().error
        return block

    def assess(self, received: Slice, block: Block | None) -> None:
        """Score a received model for the error estimate, before it learns from these records."""
        if block and any_of(is_due := self.error.wants_score):
            peer, received, block = among(is_due, self, received, block)
            peer._score(received, block)
        self.error.on_arrival()

    @np.errstate(over="ignore", invalid="ignore")
    def _score(self, received: Slice, block: Block) -> None:
        """An untrained model's loss gets no weight, because it would only reveal the label."""
        scores, curvature = self.layout.rules[0].assess(
            received, block, self.error.shown().curvature
        )
        losses: Any
        if self.layout.learner.regression:
            losses = (scores - block.targets) ** 2
        elif scores.shape[-1] == 1:
            losses = (scores >= 0) != (block.targets > 0)
        else:
            losses = np.take_along_axis(block.targets, scores.argmax(-1, keepdims=True), -1) < 0
        self.error.on_score(block.mean(losses[..., 0]), curvature, block.held * (received.age > 0))

    @np.errstate(over="ignore", invalid="ignore")
    def update(self, index: int, model: Slice, block: Block | None) -> tuple[Slice, Slice]:
        """`Rule.update`, which is skipped if it overflows or fails."""
        if block is None:
            return model, model
        rule, records = self.layout.rules[index], self.records
        created, kept = rule.update(model, block)
        size = inner(created.weights, created.weights, rule.initial.weights.ndim)
        if any_of(has_failed := is_not(size < MAX_SQUARED_NORM)):
            self.diverged += has_failed
            created, kept = (replaced(has_failed, new, model) for new in (created, kept))
        # The other slices are shown the scores of the model that is kept, not of the one sent.
        # So all slices of one message see the same error, as the parts of an unsliced model would.
        assert records
        records.note(index, kept, block)
        return created, kept

    def keep(self, index: int, created: Slice, kept: Slice, received: Slice | None) -> None:
        self.models[index].keep(created, kept, received)
        self.cache.add(index, created)
        self._is_blank &= created.age == 0

    def begin_cycle(self, is_alone: PerPeer) -> None:
        withholding = self.withholding
        is_waiting = withholding.is_waiting
        if any_of(is_waiting):
            is_alone = is_alone | withholding.is_unanswered
        if any_of(is_alone):
            among(is_alone, self)[0].train_alone()
        if any_of(samples_records := self.samples_records):
            [peer] = among(samples_records, self)
            assert peer.records
            peer.records.redraw()
            peer.rescore()
        if any_of(could_go_first := is_waiting & (self._held > 0)):
            [peer] = among(could_go_first, self)
            peer.make_first_model()
            peer.withholding.wait(peer.census.rank())

    def make_first_model(self) -> None:
        """Give an untrained peer one update, so that it can predict and can start a swarm."""
        if any_of(self._is_blank):
            among(self._is_blank, self)[0]._step_alone()

    def train_alone(self) -> None:
        """One cycle of a peer that has nobody to gossip with."""
        for estimate in self.estimates:
            estimate.forget()
        self._step_alone()

    def _step_alone(self) -> None:
        """Update the peer's own model. The more records it has, the more such steps it may take.

        Without a limit, a peer that waited for hours with one record would claim a great age.
        """
        if any_of(has_steps := self._steps_alone > 0):
            [peer] = among(has_steps, self)
            peer._steps_alone -= 1
            peer.revision += 1
            for index, models in enumerate(peer.models):
                block = peer.block(index, alone=True)
                peer.keep(index, *peer.update(index, models.freshest, block), None)
