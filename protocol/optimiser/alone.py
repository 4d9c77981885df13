"""What a device answers while the swarm has no model that is worth asking.

A model of one peer's records shows them. So it is a thing apart, which answers that peer's own
questions and is never sent, served or merged.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learning.predictor import FormulaPredictor, Predictor
from gossip_learning.protocol.learning.records import Records
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Example, Slice
from gossip_learning.protocol.optimiser import descent, schedule
from gossip_learning.protocol.optimiser.descent import Crowd
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.optimiser.trainer import MaskedTrainer
from gossip_learning.protocol.overlay.reach import SILENT_CYCLES
from gossip_learning.protocol.per_peer import ONE, Flags, Floats, Indices

# After each change of the records, it takes this many steps at a time, until it would rest.
STEPS_AT_ONCE = 20
# A network takes fewer, with at most so many parameters times records in all.
WORK_AT_ONCE = 1 << 26


class Past(NamedTuple):
    """What records have taught that the peer no longer holds. An own model is kept near to it."""

    parameters: Floats
    records: float = 0
    # The first one's label, or None once they have differed.
    label: float | None = None

    def after(self, layout: FlatLayout, examples: Sequence[Example], rng: random.Random) -> "Past":
        """Online learning by proximal steps: these records are fitted, near to what came before."""
        weights = np.array([self.parameters, 0 * self.parameters])
        records = Records(layout, rng, [examples])
        steps = range(_at_once(layout, len(examples)) * min(len(examples), 5))
        for start in steps[::STEPS_AT_ONCE]:
            _descend(layout, weights, records, self, steps[start : start + STEPS_AT_ONCE], 1.0)
        labels = {each.label for each in examples} | ({self.label} if self.records else set())
        label = examples[0].label if len(labels) == 1 else None
        return Past(weights[0], self.records + len(examples), label)


def _at_once(layout: FlatLayout, records: int) -> int:
    work = 1 if layout.has_known_slope else layout.weights * min(records, layout.batch_size)
    return min(-(-WORK_AT_ONCE // work), STEPS_AT_ONCE)


@np.errstate(over="ignore", invalid="ignore")
def _descend(
    layout: FlatLayout, weights: Floats, records: Records, past: Past, steps: range, loss: float
) -> float:
    """Takes some steps, in place, and returns the loss before them. `loss` is the last such.

    The pull of the past grows with the root of its records, so that a stream is followed for ever.
    A number's residuals never fade as a class's do, so there it must be firmer.
    """
    each = 4 * layout.squared_slope if layout.learner.regression else 1
    held, blocks = records.held.item(), records.blocks(ONE)
    if past.records:
        loss, firmness = 1.0, math.sqrt(1 + each * past.records)
    else:
        crowd = Crowd(*np.array([held, held, steps.start, loss, 1, 1]))
        loss = descent.unseen_loss(layout, weights[0], blocks, crowd).item()
        firmness = float(descent.firmness(layout, np.array(loss)))
    for step in steps:
        if step % 4 == 0 and records.redraw(ONE):
            blocks = records.blocks(ONE)
        crowd = Crowd(*np.array([held, held, step, loss, 1, firmness]))
        point = descent.advance(weights, descent.momentum(crowd))
        push, _ = descent.step(layout, point, past.parameters, blocks, crowd)
        weights[1] += np.where(np.isfinite(push), push, 0)
    return loss


@dataclass
class OwnModel:
    # The freshest first. One that an earlier release or task has left may have several.
    voters: Sequence[Formula]
    age: int
    # How many records it has learned from.
    records: float
    # Since the records last changed.
    steps: int = int(schedule.REST)
    _weights: Floats | None = field(default=None, repr=False)
    # Where it started, if that knew more records than the peer has ever had.
    inherited: Past | None = field(default=None, repr=False)
    _loss: float = 1.0

    @classmethod
    def after(cls, layout: FlatLayout, past: Past) -> "OwnModel":
        """One that knows the past, and none of the records that are held."""
        return cls([layout.formula(past.parameters)], int(past.records), past.records, 0)

    def learn(self, layout: FlatLayout, records: Records, past: Past) -> None:
        held = records.held.item()
        if self._weights is None:
            start = layout.parameters(self.voters[0])
            self._weights = np.array([start, 0 * start])
            if self.records > held + past.records:
                self.inherited = Past(start, self.records - held)
        past = self.inherited or past
        steps = range(self.steps, self.steps + _at_once(layout, held))
        self._loss = _descend(layout, self._weights, records, past, steps, self._loss)
        self.voters = [layout.formula(self._weights[0])]
        self.age, self.steps = self.age + len(steps), steps.stop
        self.records = held + past.records


def fitted_alone(layout: FlatLayout, examples: Sequence[Example], rng: random.Random) -> Slice:
    """The model cache of a peer that has finished learning from these records."""
    own = OwnModel.after(layout, past := Past(layout.first))
    records = Records(layout, rng, [examples])
    while examples and own.steps < schedule.REST:
        own.learn(layout, records, past)
    return Slice(np.array([own.age]), layout.parameters(own.voters[0])[None])


class DeviceTrainer(MaskedTrainer):
    """For one peer that answers questions."""

    def __init__(self, layout: FlatLayout, rng: random.Random) -> None:
        super().__init__(layout, rng)
        self.own: OwnModel | None = None
        # Of the records that --capacity has pushed out.
        self.past = Past(layout.first)
        self._held = self._waited = self._shared_cycles = 0
        self._has_two_labels = False

    def predictor(self, early: bool = False) -> Predictor:
        if own := self.own:
            return FormulaPredictor(self.layout, own.voters, own.age)
        if self.is_ready or early:
            return super().predictor()
        return Predictor(self.layout, self.layout.initial_snapshots)

    def swarm(self, rows: Indices) -> Floats:
        """The swarm's error says nothing of the answers that an own model gives."""
        estimates = super().swarm(rows)
        if self.own:
            estimates[..., 2] = math.nan
        return estimates

    def set_examples(self, examples: Sequence[Example], changed: int | None = None) -> None:
        super().set_examples(examples, changed)
        self._held = len(examples)
        label = self.past.label if self.past.records or not examples else examples[0].label
        self._has_two_labels = any(each.label != label for each in examples)
        if self.own and changed != 0:
            self.own.steps = 0

    def begin_cycle(self, rows: Indices, is_alone: Flags, has_view: Flags) -> None:
        super().begin_cycle(rows, is_alone, has_view)
        has_crowd = self._has_crowd.item()
        self._waited = 0 if has_crowd else self._waited + 1
        self._shared_cycles = self._shared_cycles + 1 if has_crowd else 0
        if self.own and has_crowd and self._is_outdone(self.own):
            self.own, self.revision = None, self.revision + 1
        self._learn_own(bool(is_alone))

    def train_alone(self, rows: Indices = ONE) -> None:
        self._learn_own(is_alone=True)

    def let_go(self, examples: Sequence[Example]) -> None:
        if self.own and self.own.inherited:
            self.own.inherited = self.own.inherited.after(self.layout, examples, self._rng)
        if not self.is_ready:
            self.past = self.past.after(self.layout, examples, self._rng)

    def forget_past(self) -> None:
        self.past = Past(self.layout.first)

    def unlearn(self) -> None:
        self.own = self._new_own() if self.own and (self._held or self.past.records) else None
        self.revision += 1
        self._learn_own(is_alone=False)

    def _learn_own(self, is_alone: bool) -> None:
        if self._held and not self.own and self._needs_own(is_alone):
            self.own = self._new_own()
        if self._held and self.own and self.own.steps < schedule.REST:
            self.own.learn(self.layout, self.records, self.past)
            self.revision += 1

    def _needs_own(self, is_alone: bool) -> bool:
        """Among others, a model that has seen one label and so always answers it is no use."""
        is_stuck = self._waited > SILENT_CYCLES or (is_alone and not self.expects_company)
        if self.is_ready:
            return is_stuck and bool(self.fresh)
        seen = self._held + self.past.records
        is_enough = seen >= schedule.FEWEST_RECORDS and self._has_two_labels
        return is_enough or (is_stuck and (is_alone or self._has_two_labels))

    def _new_own(self) -> OwnModel:
        if not self.is_ready:
            return OwnModel.after(self.layout, self.past)
        shared = super().predictor()
        return OwnModel([shared.freshest], shared.age, self.census.records.item(), 0)

    def _is_outdone(self, own: OwnModel) -> bool:
        has_caught_up = self._shared_cycles > schedule.GROWN * self.layout.cycles_per_round
        is_larger = self.census.records.item() > 4 * own.records
        is_better = self.is_ready and (has_caught_up or is_larger or self.sharing == "resting")
        return bool(is_better or own.records < schedule.FEWEST_RECORDS)
