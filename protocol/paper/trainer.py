"""The paper's Algorithms 1 and 2, for each slice of a `Learner`'s model."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from gossip_learning.protocol.estimates import Estimate
from gossip_learning.protocol.learning.predictor import losses
from gossip_learning.protocol.learning.trainer import Sharing, Trainer
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Slice
from gossip_learning.protocol.paper.error import ErrorEstimate, ErrorReport
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.paper.withholding import Withholding
from gossip_learning.protocol.per_peer import (
    PerPeer,
    State,
    among,
    any_of,
    inner,
    is_not,
    minimum,
    replaced,
)

MAX_STEPS_ALONE_PER_RECORD = 50


class Models(State):
    """A peer's two models of one slice: the paper's freshest one, and its lastModel."""

    def __init__(self, first: Slice) -> None:
        self.freshest = self.last = first


class PaperTrainer(Trainer):
    layout: ColumnLayout

    def __init__(self, layout: ColumnLayout, rng: random.Random) -> None:
        super().__init__(layout, rng)
        self.models = [Models(first) for first in layout.initial]
        self.error = ErrorEstimate(layout.learner.regression)
        self.withholding = Withholding(len(layout.spans))
        self._steps_alone = 0
        self._is_blank = True

    def receive(self, index: int, received: Slice) -> PerPeer:
        """Algorithm 1's onReceiveModel."""
        self.revision += 1
        self.withholding.on_model(index, received.age > 0)
        models, records = self.models[index], self._block(index)
        if index == 0:
            self._assess(received, records)
        self._keep(index, self._create_model(index, received, models.last, records))
        models.last = received
        return False

    def _create_model(self, index: int, m1: Slice, m2: Slice, records: Block | None) -> Slice:
        """Algorithm 2, on the received model and the last one."""
        merge, update = self.layout.rules[index].merge, self._update
        match self.layout.variant:
            case "mu":
                return update(index, merge(m1, m2), records)
            case "um":
                return merge(update(index, m1, records), update(index, m2, records))
            case _:  # a random walk
                return update(index, m1, records)

    @property
    def estimates(self) -> Sequence[Estimate[Any]]:
        return self.census, self.error

    def _running_error(self) -> tuple[PerPeer, PerPeer]:
        """These learners have no units, so a number's error is judged against itself."""
        error = self.error.shown()
        return error, error + 1e-30 if self.layout.learner.regression else 1.0

    @property
    def is_new(self) -> PerPeer:
        return self.withholding.is_waiting

    @property
    def sharing(self) -> Sharing:
        return "waiting" if self.is_new else "learning"

    @property
    def freshest(self) -> list[Slice]:
        return [models.freshest for models in self.models]

    def outgoing(self, index: int, is_reply: bool) -> Slice:
        return self.models[index].freshest

    def shows(self, index: int, is_reply: bool) -> PerPeer:
        return is_not(self.withholding.withholds(index))

    def count_records(self, held: PerPeer, changed: PerPeer) -> None:
        super().count_records(held, changed)
        self._steps_alone = held * minimum(held, MAX_STEPS_ALONE_PER_RECORD)
        self.error.on_score(0.0, 0)  # the last score was on the old records

    def restore(self, freshest: Sequence[Slice], cache: Sequence[Slice]) -> None:
        for models, model in zip(self.models, freshest, strict=True):
            models.freshest = models.last = model
        self.cache.restore(cache)
        self.revision += 1
        self._is_blank = not any(model.age for model in freshest)
        self.rescore()

    def unlearn(self) -> None:
        if any(solitary := self.withholding.solitary):
            freshest, cache = self.layout.without(solitary, self.freshest, self.cache.snapshots())
            self.withholding.restore(self.withholding.has_merged, solitary)
            self.restore(freshest, cache)
            self.make_first_model()

    def rescore(self) -> None:
        super().rescore()
        if (records := self.records) and len(self.models) > 1:
            for index, rule in enumerate(self.layout.rules):
                records.note(index, rule.score(self.models[index].freshest, records.block(index)))

    def hear(self, number: int, report: Any) -> None:
        self.withholding.on_heard()
        super().hear(number, report)
        if isinstance(report, ErrorReport):
            self._doubt.follow(*self._running_error())

    def begin_cycle(self, is_alone: PerPeer, has_view: PerPeer) -> None:
        withholding = self.withholding
        is_waiting = withholding.is_waiting
        if any_of(is_waiting):
            is_alone = is_alone | withholding.is_unanswered
        if any_of(is_alone):
            among(is_alone, self)[0].train_alone()
        self._redraw()
        if any_of(could_go_first := is_waiting & (self._held > 0)):
            [peer] = among(could_go_first, self)
            peer.make_first_model()
            peer.withholding.wait(peer.census.rank())

    def go_first(self) -> None:
        self.make_first_model()
        self.withholding.release()

    def make_first_model(self) -> None:
        """Give an untrained peer one update, so that it can predict and can start a swarm."""
        if any_of(self._is_blank):
            among(self._is_blank, self)[0]._step_alone()

    def train_alone(self) -> None:
        for estimate in self.estimates:
            estimate.forget()
        self._doubt.start_again()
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
                peer._keep(index, peer._update(index, models.freshest, peer._block(index)))

    def _block(self, index: int) -> Block | None:
        """The records for one update of this slice, which must follow."""
        if not (records := self.records):
            return None
        block = records.block(index)
        block.rest = records.rest(index)
        return block

    @np.errstate(over="ignore", invalid="ignore")
    def _assess(self, received: Slice, block: Block | None) -> None:
        """Score a received model for the error estimate, before it learns from these records."""
        if block and any_of(is_due := self.error.wants_score):
            peer, received, block = among(is_due, self, received, block)
            scores = self.layout.rules[0].score(received, block) + block.rest
            loss = block.mean(losses(scores, block.targets, self.layout.learner.regression))
            peer.error.on_score(loss, block.held * (received.age > 0))
        self.error.on_arrival()

    @np.errstate(over="ignore", invalid="ignore")
    def _update(self, index: int, model: Slice, block: Block | None) -> Slice:
        """The learner's update, which is skipped if it overflows or fails."""
        if block is None:
            return model
        rule, records = self.layout.rules[index], self.records
        created = rule.update(model, block)
        size = inner(created.weights, created.weights, rule.initial.weights.ndim)
        if any_of(has_failed := is_not(size < MAX_SQUARED_NORM)):
            self.diverged += has_failed
            created = replaced(has_failed, created, model)
        # The other slices are shown the scores from before the update. So all slices of one message
        # see the same error, as the parts of an unsliced model would.
        if records and len(self.models) > 1:
            records.note(index, rule.score(model, block))
        return created

    def _keep(self, index: int, created: Slice) -> None:
        self.models[index].freshest = created
        self.cache.add(index, created)
        self._is_blank &= created.age == 0
