"""The optimiser's rule. A peer holds a position and a velocity, and averages each arrival in.

Once a cycle it takes a step and draws a *mask*: noise that is about as large, in every direction,
as one record's part of that step. It sends its velocity plus the mask, and keeps it less the mask.
So no message shows the step, and the masks cancel as the swarm averages.

No step leaves a peer in any other way. A reply holds only what the peer has heard from others.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np

from gossip_learning.protocol.learning.trainer import Sharing, Trainer
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Slice, next_age
from gossip_learning.protocol.optimiser import descent, schedule
from gossip_learning.protocol.optimiser.descent import Crowd, scaled, towards
from gossip_learning.protocol.optimiser.gate import Honest
from gossip_learning.protocol.optimiser.holding import RATE, Holding
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.per_peer import (
    ONE,
    Flags,
    Floats,
    Indices,
    Integers,
    greater,
    lesser,
    only,
    stacked,
)

# A mask's deviation in each parameter, over the length of one record's part of the step.
MASK = 0.7
# With no arrival in between, a peer's steps add up faster than its masks. It takes at most so many.
MOST_UNANSWERED = 4
# No peer's step counts for more than so many usual ones. Where one would, all steps are shorter.
MOST_SAY = 4
# A model with a lower loss is worth asking as soon as it is no longer young.
GOOD_LOSS = 0.3


class MaskedTrainer(Trainer):
    layout: FlatLayout

    def __init__(self, layout: FlatLayout, rng: random.Random, asked: Flags | None = None) -> None:
        super().__init__(layout, rng, asked)
        peers = len(self.everyone)
        self.holding = Holding(layout.initial, peers)
        # Whether the swarm's model is worth asking, and whether a model has come in this cycle.
        self.is_ready, self._has_news = np.full((2, peers), False)
        # The records that have changed and not yet woken the swarm, and the steps since the change.
        self.fresh, self.steps = np.zeros((2, peers))
        # Whether it may step without a swarm to hide in, and whether it may step now.
        self._needs_no_crowd = np.full(peers, layout.mask <= 0)
        self._has_crowd = np.full(peers, False)
        self._mean_held, self._records_per_peer, self._boldness = np.ones((3, peers))
        # The cycles so far, the steps since an arrival, and the rounds since there was news.
        self._cycles, self._unanswered, self._idle = np.zeros((3, peers), int)

    # A peer goes by the numbers of its first slice.

    @property
    def maturity(self) -> Floats:
        return self.holding.own.maturity[:: self.layout.slices]

    @property
    def loss(self) -> Floats:
        return self.holding.loss[:: self.layout.slices]

    def receive(self, index: int | Indices, rows: Indices, received: Slice) -> Flags:
        assert isinstance(received, Share)
        layout, held = self.layout, self._records_per_peer[rows]
        maturity = lesser(received.maturity, self.maturity[rows])
        rate = descent.usual_rate(layout, held, maturity, self._boldness[rows])
        step = descent.wrong_step(layout, rate, layout.squared_slope)
        mask = self._mask_size(maturity) * step / lesser(held, layout.batch_size)
        # The steps of a peer with many records are longer, and add up in its own position.
        step *= greater(self.census.most_held[rows] / held, 1.0) ** 1.5
        places = rows * layout.slices + index
        is_taken, is_refused, differs = self.holding.screen(places, received, Honest(step, mask))
        if taken := only(is_taken, rows):
            self._unanswered[taken[0]], self._has_news[taken[0]] = 0, True
        if disputed := only(differs, rows):
            self.rouse(*disputed)
        return is_refused

    def age(self, rows: Indices) -> Integers:
        ages: Integers = self.holding.own.age.reshape(-1, self.layout.slices)[rows].sum(axis=-1)
        return ages

    def hear_age(self, rows: Indices, ages: Integers | int) -> None:
        is_same = self.age(rows) == ages
        if agreeing := only(is_same, rows):
            self.holding.gate.note_agreement(self.layout.places(*agreeing))
        # One of the two has missed some steps. This one asks for the model, and shows its own.
        if apart := only(~is_same & (self.quiet[rows] > 0), rows):
            self.holding.arrivals[self.layout.places(*apart)] = 0
            self.rouse(*apart)

    def rouse(self, rows: Indices) -> None:
        self._idle[rows] = 0

    def begin_cycle(self, rows: Indices, is_alone: Flags, has_view: Flags) -> None:
        if alone := only(is_alone, rows):
            self.census.forget(*alone)
        peers, records = self.census.shown(rows)
        self._mean_held[rows] = mean = greater(records, 1.0) / greater(peers, 1.0)
        self._records_per_peer[rows] = held = greater(mean, self.census.most_held[rows] / MOST_SAY)
        counted = self.census.records[rows]
        self.holding.haste[self.layout.places(rows)] = self.layout.each(
            descent.haste(counted, held)
        )
        self._boldness[rows] = descent.boldness(self.layout, counted, held, self.loss[rows])
        is_crowd = (peers > 1.5) & (records > schedule.FEWEST_RECORDS - 0.5)
        self._has_crowd[rows] = (is_crowd | self._needs_no_crowd[rows]) & ~is_alone
        # A model that is sent in turns takes one step for each round of them.
        cycles = self._cycles[rows]
        is_due, self._cycles[rows] = cycles % self.layout.cycles_per_round == 0, cycles + 1
        if informed := only(self._has_news[rows], rows, is_due):
            self._remember(*informed)
        if due := only(is_due, rows):
            self._begin_round(*due)
        # With nobody to send to, the message goes to whoever asks next.
        if unseen := only(is_due & ~has_view, rows):
            places = self.layout.places(*unseen)
            self.holding.heard[places] = self.holding.sent[places]

    def _begin_round(self, rows: Indices) -> None:
        """Makes this round's message, with a step or without, unless the peer is quiet."""
        maturity, has_crowd = self.maturity[rows], self._has_crowd[rows]
        if only((fresh := self.fresh[rows]) > 0, rows):
            held = self._records_per_peer[rows]
            waking = lesser(fresh, held) * (has_crowd & (maturity >= schedule.YOUNG))
            self.fresh[rows], maturity = fresh - waking, schedule.renewed(maturity, waking / held)
        activity = schedule.activity(maturity)
        steps = has_crowd & (self._unanswered[rows] < MOST_UNANSWERED) & (activity > 0)
        if stepping := only(steps, rows, maturity, activity):
            for group in self.records.by_group(*stepping):
                self._step(*group)
        self._idle[rows], self.quiet[rows] = (self._idle[rows] + 1) * (activity == 0), 0
        if resting := only(activity == 0, rows):
            self._rest(*resting)
        if others := only(~steps & (self.quiet[rows] == 0), rows, maturity, activity):
            self._pass_on(*others)

    def _rest(self, rows: Indices) -> None:
        layout, is_over = self.layout, (self._idle[rows] > schedule.LINGER) & ~self.is_new(rows)
        # If the others are quiet already, no arrivals will bring the whole cache up to date.
        self._has_news[rows] |= ~is_over
        if over := only(is_over, rows):
            [rows] = over
            rounds = self._cycles[rows] // layout.cycles_per_round + rows
            self.quiet[rows] = self.age(rows) * (rounds % (schedule.RECHECK * layout.slices) > 0)
            # The last to send have given their mass away, and their next records would not count.
            self.holding.own.mass[layout.places(rows)] = 1.0
            self._doubt.settle(rows)

    @np.errstate(over="ignore", invalid="ignore")
    def _step(self, rows: Indices, maturity: Floats, activity: Floats) -> None:
        """For peers of one group."""
        layout, holding = self.layout, self.holding
        weights = layout.whole(holding.own.weights, rows)
        others = layout.whole(holding.heard.weights, rows)
        crowd = self._crowd(rows, maturity)
        pace = descent.momentum(crowd), descent.foresight(layout, crowd)
        ours, theirs = descent.advance(weights, *pace), descent.advance(others, *pace)
        sent, loss, loss_mask = weights, holding.own.loss[rows * layout.slices], 0 * maturity
        self.records.redraw(rows)
        if blocks := self.records.blocks(rows):
            # A peer's latest steps flatter its own records. So it takes its gradient where the
            # others are, and only as one of two peers where it is itself.
            own_part = lesser(blocks[0].held, crowd.records_per_peer) / crowd.records
            point = towards(theirs, ours, lesser(2 * own_part, 1.0))
            push, sensitivity = descent.step(layout, point, layout.first, blocks, crowd)
            # A step that has overflowed is not taken.
            is_sound = np.vecdot(push, push) + sensitivity < MAX_SQUARED_NORM
            if broken := only(~is_sound, rows):
                self.diverged += broken[0].size
                push = np.where(is_sound[..., None], push, 0)
                sensitivity = np.where(is_sound, sensitivity, 0)
            part = self._spend(rows, activity * is_sound)

            size = self._mask_size(maturity) * part
            noise = _normal(self._rng, (*rows.shape, 1 + point.shape[-1]))
            # A lost message leaves its mask uncancelled, so under loss the steps are shorter.
            delivery = holding.delivery(rows * layout.slices)
            weights[..., 1, :] += scaled(push, part * delivery)
            sent = weights.copy()
            sent[..., 1, :] += scaled(noise[..., 1:], size * delivery * sensitivity)

            # A loss is one number that says much, so its mask is twice as large.
            change, sensitivity = self._change_of_loss(rows, loss, blocks, crowd)
            loss, loss_mask = loss + part * change, 2 * size * sensitivity * noise.T[0]
        self._unanswered[rows] += 1
        self.revision += 1
        own, places = holding.own, layout.places(rows)
        holding.heard.weights[places] = layout.cut(others, rows)
        own.age[places] = next_age(own.age[places])
        own.maturity[places], own.loss[places] = layout.each(maturity + activity), layout.each(loss)
        sent = layout.codecs[0].rounded(layout.cut(sent, rows))
        holding.give(places, layout.cut(weights, rows), sent, layout.each(loss_mask))

    def _crowd(self, rows: Indices, maturity: Floats) -> Crowd:
        size = greater(self.census.records[rows], 1.0), self._records_per_peer[rows]
        firmness = descent.firmness(self.layout, loss := self.loss[rows])
        return Crowd(*size, maturity, loss, self._boldness[rows], firmness)

    def _mask_size(self, maturity: Floats) -> Floats:
        """Larger for a number, whose residuals stay, and at first, with no others' masks around."""
        size = MASK * self.layout.mask * (1 + self.layout.learner.regression / 8)
        return size * (1 + (1 + maturity) ** -0.5)

    def _spend(self, rows: Indices, part: Floats) -> Floats:
        """Counts that part of a step and returns it, or 0 once the records have had all theirs."""
        part = part * (self.steps[rows] < schedule.MOST_STEPS)
        self.steps[rows] = steps = self.steps[rows] + part
        if spent := only((steps >= schedule.MOST_STEPS) & (part > 0), rows):
            self.census.set_records(*spent, np.array(0))
        return part

    def _change_of_loss(
        self, rows: Indices, loss: Floats, blocks: list[Block], crowd: Crowd
    ) -> tuple[Floats, Floats]:
        """What the peer's records add to the swarm's running mean, and the most that one may."""
        own = descent.unseen_loss(self.layout, self._position(rows), blocks, crowd)
        # While the model is young its loss falls fast, and the mean must follow.
        rate = greater(RATE * schedule.GROWN / (crowd.maturity + schedule.YOUNG), RATE)
        # A peer with few records counts for more than its share, or one rich peer would be all.
        mean, held = self._mean_held[rows], blocks[0].held
        largest = rate = lesser(rate / (mean * lesser(mean, held)) ** 0.5, 1 / held)
        if self.layout.learner.regression:
            own = lesser(own, descent.FAR**4 * greater(crowd.loss, 1.0))
            largest = rate * greater(own, 2 * crowd.loss)
        return rate * held * (own - loss), largest

    def _pass_on(self, rows: Indices, maturity: Floats, activity: Floats) -> None:
        """With no step there is nothing to mask. At rest, the velocity is dropped."""
        layout, own, places = self.layout, self.holding.own, self.layout.places(rows)
        weights, own.maturity[places] = own.weights.take(places, 0), layout.each(maturity)
        weights[..., 1, :] *= (layout.each(activity) > 0)[..., None]
        self.holding.give(places, weights, layout.codecs[0].rounded(weights), np.zeros(()))

    def _remember(self, rows: Indices, is_due: Flags) -> None:
        """Puts the mean of the arrivals into the model cache."""
        age = self.holding.own.age[rows * self.layout.slices]
        self.cache.add(0, rows, Slice(age, self._position(rows)))
        if only(~self.is_ready[rows], rows):
            is_good = (self.loss[rows] < GOOD_LOSS) | (age > schedule.GROWN)
            is_grown = self.maturity[rows] >= schedule.YOUNG
            self.is_ready[rows] |= is_grown & is_good & ~self.is_new(rows)
        if chosen := only(is_due, rows):
            # Where one peer holds most records, the mean follows the truth so much more slowly.
            [due] = chosen
            slowness = (self._records_per_peer[due] / self._mean_held[due]) ** 0.5
            error, unit = self._running_error(due)
            self._doubt.follow(due, error, unit / slowness)
        self._has_news[rows] = False
        self.revision += 1

    def _position(self, rows: Indices) -> Floats:
        return self.layout.whole(self.holding.position, rows)

    def _running_error(self, rows: Indices) -> tuple[Floats, float]:
        loss, unit = greater(self.loss[rows], 0.0), self.layout.units.label_scale
        return loss**0.5 * unit if self.layout.learner.regression else lesser(loss, 1.0), unit

    def is_new(self, rows: Indices) -> Flags:
        arrivals = self.holding.arrivals
        if self.layout.slices == 1:
            return arrivals[rows] < 1
        least: Floats = arrivals.reshape(-1, self.layout.slices)[rows].min(axis=-1)
        return least < 1

    @property
    def sharing(self) -> Sharing:
        is_settled = not (schedule.activity(self.maturity).item() or self.fresh.item())
        if is_settled or self.steps.item() >= schedule.MOST_STEPS:
            return "resting"
        return "learning" if self._has_crowd.item() else "waiting"

    def outgoing(self, index: int, rows: Indices, is_reply: bool) -> tuple[Slice, Flags]:
        table = self.holding.heard if is_reply else self.holding.sent
        models = table[rows * self.layout.slices + index]
        return models, models.age > 0

    def _count_records(self, held: Integers, changed: Integers) -> None:
        most = np.maximum(np.maximum(held, self.records.held), changed)
        self.fresh, self.steps = np.minimum(self.fresh + changed, most), self.steps * (changed == 0)
        self.census.set_records(self.everyone, held * (self.steps < schedule.MOST_STEPS))

    def restore(self, slices: Sequence[Share], cache: Slice) -> None:
        holding, whole = self.holding, np.hstack([each.weights for each in slices])
        weights = self.layout.cut(whole[:, : len(self.layout.first)], ONE)
        shares = stacked([replace(each, weights=weights[0]) for each in slices])
        holding.own[:] = holding.heard[:] = replace(shares, weights=weights)
        holding.loss[:], holding.arrivals[:] = shares.loss, shares.maturity // 1
        holding.position[:] = self.layout.cut(cache.weights[-1], ONE)
        holding.heard.weights[:, 0], holding.heard.weights[:, 1] = holding.position, 0
        self.cache.restore([cache])
        self.revision += 1

    def go_first(self, rows: Indices = ONE) -> None:
        self._needs_no_crowd[rows] = True


def _normal(rng: random.Random, shape: tuple[int, ...]) -> Floats:
    """From bytes that may come straight from the operating system."""
    return _quantiles().take(np.ndarray(shape, "<u2", rng.randbytes(2 * math.prod(shape))))


@cache
def _quantiles() -> Floats:
    shares = (np.arange(1 << 16) + 0.5) / (1 << 16)
    return np.array([*map(NormalDist().inv_cdf, shares.tolist())], np.float32)
