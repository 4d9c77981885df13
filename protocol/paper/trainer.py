"""The paper's Algorithms 1 and 2, for each slice of a `Learner`'s model."""

import random
from collections.abc import Sequence
from functools import partial

import numpy as np

from gossip_learning.protocol.estimates import Reports
from gossip_learning.protocol.learning.predictor import losses
from gossip_learning.protocol.learning.trainer import Sharing, Trainer
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Example, Slice
from gossip_learning.protocol.paper.error import ErrorEstimate
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.per_peer import ONE, Flags, Floats, Indices, Integers, only, repeated

MAX_STEPS_ALONE_PER_RECORD = 50
# A peer waits FIRST_WAIT cycles, and PATIENCE more for each peer ahead of it in the census. Only
# cycles in which it heard from others count, so that loss and delay do not shorten the wait.
FIRST_WAIT = 3
PATIENCE = 8
# A peer that has merged only some slices waits this many cycles longer, plus one for each slice.
WAIT_FOR_THE_REST = 100


class PaperTrainer(Trainer):
    layout: ColumnLayout

    def __init__(
        self, layout: ColumnLayout, rng: random.Random, asked: Flags | None = None
    ) -> None:
        super().__init__(layout, rng, asked)
        peers = len(self.everyone)
        # For each slice, the paper's freshest model and its lastModel.
        self.freshest = [repeated(first, peers) for first in layout.initial]
        self._last = [repeated(first, peers) for first in layout.initial]
        self.error = ErrorEstimate(layout.learner.regression, peers)
        self.estimates.append(self.error)
        self.withholding = Withholding(len(layout.spans), peers)
        self._steps_alone: Integers = np.zeros(peers, int)
        self._is_blank = np.full(peers, True)

    @np.errstate(over="ignore", invalid="ignore")
    def receive(self, index: int, rows: Indices, received: Slice) -> Flags:
        """Algorithm 1's onReceiveModel."""
        self.revision += 1
        self.withholding.on_model(index, rows, received.age > 0)
        for peers, models in self.records.by_group(rows, received):
            records, last = self._block(index, peers), self._last[index][peers]
            if index == 0:
                self._assess(peers, models, records)
            self._keep(index, peers, self._create_model(index, peers, models, last, records))
        self._last[index][rows] = received
        return np.zeros(rows.shape, bool)

    def _create_model(
        self, index: int, rows: Indices, m1: Slice, m2: Slice, records: Block | None
    ) -> Slice:
        """Algorithm 2, on the received model and the last one."""
        merge, update = self.layout.rules[index].merge, partial(self._update, index, rows, records)
        match self.layout.variant:
            case "mu":
                return update(merge(m1, m2))
            case "um":
                return merge(update(m1), update(m2))
            case _:  # a random walk
                return update(m1)

    def _running_error(self, rows: Indices) -> tuple[Floats, Floats | float]:
        """These learners have no units, so a number's error is judged against itself."""
        error = self.error.shown(rows)
        return error, error + 1e-30 if self.layout.learner.regression else 1.0

    def is_new(self, rows: Indices) -> Flags:
        return self.withholding.is_waiting(rows)

    @property
    def sharing(self) -> Sharing:
        return "waiting" if self.is_new(ONE).item() else "learning"

    def outgoing(self, index: int, rows: Indices, is_reply: bool) -> tuple[Slice, Flags]:
        return self.freshest[index][rows], ~self.withholding.withheld[rows, index]

    def set_shares(self, shares: Sequence[Sequence[Example]], changed: Integers) -> None:
        super().set_shares(shares, changed)
        self._rescore(self.everyone)

    def _count_records(self, held: Integers, changed: Integers) -> None:
        self.census.set_records(self.everyone, held)
        self._steps_alone = held * np.minimum(held, MAX_STEPS_ALONE_PER_RECORD)
        self.error.on_score(self.everyone, *np.zeros((2, len(held))))  # it was on the old records

    def restore(self, freshest: Sequence[Slice], cache: Sequence[Slice]) -> None:
        for index, model in enumerate(freshest):
            self.freshest[index][ONE] = self._last[index][ONE] = model
        self.cache.restore(cache)
        self.revision += 1
        self._is_blank[ONE] = not any(model.age for model in freshest)
        self._rescore(ONE)

    def unlearn(self) -> None:
        """A slice that is withheld, or has never been merged, shows the peer's records."""
        has_merged = self.withholding.has_merged.item()
        if any(solitary := (self.withholding.withheld[0] | (not has_merged)).tolist()):
            self.withholding.restore(has_merged, solitary)
            freshest = [each[ONE] for each in self.freshest]
            self.restore(*self.layout.without(solitary, freshest, self.cache.snapshots()))
            self.make_first_model(ONE)

    def _rescore(self, rows: Indices) -> None:
        """The records that an update takes have changed."""
        for (peers,) in self.records.by_group(rows) if len(self.freshest) > 1 else ():
            for index, block in enumerate(self.records.blocks(peers)):
                scores = self.layout.rules[index].score(self.freshest[index][peers], block)
                self.records.note(index, peers, scores)

    def hear(self, number: int, rows: Indices, reports: Reports) -> None:
        self.withholding.on_heard(rows)
        super().hear(number, rows, reports)
        if self.estimates[number] is self.error:
            self._doubt.follow(rows, *self._running_error(rows))

    def begin_cycle(self, rows: Indices, is_alone: Flags, has_view: Flags) -> None:
        is_waiting = self.withholding.is_waiting(rows)
        if alone := only(is_alone | (is_waiting & self.withholding.is_unanswered(rows)), rows):
            self.train_alone(*alone)
        for (peers,) in self.records.by_group(rows):
            if self.records.redraw(peers):
                self._rescore(peers)
        if could_go_first := only(is_waiting & (self.records.held[rows] > 0), rows):
            self.make_first_model(*could_go_first)
            self.withholding.wait(*could_go_first, self.census.rank(*could_go_first))

    def go_first(self, rows: Indices = ONE) -> None:
        self.make_first_model(rows)
        self.withholding.withheld[rows] = False

    def make_first_model(self, rows: Indices) -> None:
        """Give an untrained peer one update, so that it can predict and can start a swarm."""
        if blank := only(self._is_blank[rows], rows):
            self._step_alone(*blank)

    def train_alone(self, rows: Indices = ONE) -> None:
        self.census.forget(rows)
        self.error.forget(rows)
        self._doubt.start_again(rows)
        self._step_alone(rows)

    @np.errstate(over="ignore", invalid="ignore")
    def _step_alone(self, rows: Indices) -> None:
        """Update the peer's own model. The more records it has, the more such steps it may take.

        Without a limit, a peer that waited for hours with one record would claim a great age.
        """
        stepping = only(self._steps_alone[rows] > 0, rows)
        for (peers,) in self.records.by_group(*stepping) if stepping else ():
            self._steps_alone[peers] -= 1
            self.revision += 1
            for index, models in enumerate(self.freshest):
                created = self._update(index, peers, self._block(index, peers), models[peers])
                self._keep(index, peers, created)

    def _block(self, index: int, rows: Indices) -> Block | None:
        """The records for one update of this slice, which must follow."""
        if not (blocks := self.records.blocks(rows, slice(index, index + 1))):
            return None
        blocks[0].rest = self.records.rest(index, rows)
        return blocks[0]

    def _assess(self, rows: Indices, received: Slice, block: Block | None) -> None:
        """Score a received model for the error estimate, before it learns from these records."""
        if block and (scoring := only(self.error.wants_score(rows), rows, received, block)):
            due, received, block = scoring
            scores = self.layout.rules[0].score(received, block) + block.rest
            loss = block.mean(losses(scores, block.targets, self.layout.learner.regression))
            self.error.on_score(due, loss, block.held * (received.age > 0))
        self.error.on_arrival(rows)

    def _update(self, index: int, rows: Indices, block: Block | None, model: Slice) -> Slice:
        """The learner's update, which is skipped if it overflows or fails."""
        if block is None:
            return model
        rule = self.layout.rules[index]
        created = rule.update(model, block)
        weights = created.weights.reshape(*rows.shape, -1)
        is_sound = np.vecdot(weights, weights) < MAX_SQUARED_NORM
        if failed := only(~is_sound, rows):
            self.diverged += failed[0].size
            weights = np.where(is_sound, created.weights.T, model.weights.T).T
            created = Slice(np.where(is_sound, created.age, model.age), weights)
        # The other slices are shown the scores from before the update. So all slices of one message
        # see the same error, as the parts of an unsliced model would.
        if len(self.freshest) > 1:
            self.records.note(index, rows, rule.score(model, block))
        return created

    def _keep(self, index: int, rows: Indices, created: Slice) -> None:
        self.freshest[index][rows] = created
        self.cache.add(index, rows, created)
        self._is_blank[rows] &= created.age == 0


class Withholding:
    """When a peer's model may leave it for the first time.

    A model made of one peer's records gives them away, so each slice is withheld until it has been
    merged with another peer's. In a new swarm somebody must send first: the peer with the highest
    priority in the census. It probably has many records, so its model reveals the least about each.
    The next peers in that order send only if no model reaches them.
    """

    def __init__(self, slices: int, peers: int) -> None:
        self.withheld = np.full((peers, slices), True)
        # False while the models are made of the peer's own records and nothing else.
        self.has_merged: Flags = np.full(peers, False)
        # Whether it has heard of another peer: in this cycle, and since it started.
        self._has_heard: Flags = np.full(peers, False)
        self._has_company: Flags = np.full(peers, False)
        self._waited, self._ahead = np.zeros((2, peers), int)

    def restore(self, has_merged: bool, withheld: Sequence[bool]) -> None:
        self.has_merged[:], self.withheld[:] = has_merged, withheld
        self._waited[:] = self._ahead[:] = 0

    def is_waiting(self, rows: Indices) -> Flags:
        is_waiting: Flags = np.logical_or.reduce(self.withheld.take(rows, 0), -1)
        return is_waiting

    def is_unanswered(self, rows: Indices) -> Flags:
        """Whether the peer has only its own model, and has heard from nobody."""
        return ~(self._has_company[rows] | self.has_merged[rows])

    def on_heard(self, rows: Indices) -> None:
        self._has_heard[rows] = self._has_company[rows] = True

    def on_model(self, index: int, rows: Indices, is_merged: Flags) -> None:
        self.on_heard(rows)
        self.has_merged[rows] |= is_merged
        self.withheld[rows, index] &= np.logical_not(is_merged)

    def wait(self, rows: Indices, ahead: Integers) -> None:
        """A cycle of peers that could go first, with so many ahead of each in the census."""
        self._waited[rows] = waited = self._waited[rows] + self._has_heard[rows]
        self._has_heard[rows] = False
        # Keep the highest rank, since the census starts again in each epoch and after a cut.
        self._ahead[rows] = ahead = np.maximum(self._ahead[rows], ahead)
        longer = self.has_merged[rows] * (WAIT_FOR_THE_REST + self.withheld.shape[1])
        self.withheld[rows[waited >= FIRST_WAIT + PATIENCE * ahead + longer]] = False
