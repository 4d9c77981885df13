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

import numpy as np

from gossip_learning.protocol.learning.trainer import Sharing, Trainer
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.slice import MAX_SQUARED_NORM, Slice
from gossip_learning.protocol.optimiser import descent, schedule
from gossip_learning.protocol.optimiser.descent import Crowd
from gossip_learning.protocol.optimiser.gate import Honest
from gossip_learning.protocol.optimiser.holding import RATE, Holding
from gossip_learning.protocol.optimiser.layout import FlatLayout, Share
from gossip_learning.protocol.per_peer import (
    Floats,
    PerPeer,
    along,
    among,
    any_of,
    inner,
    is_not,
    maximum,
    minimum,
    plain,
    where,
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

    def __init__(self, layout: FlatLayout, rng: random.Random) -> None:
        super().__init__(layout, rng)
        self.holdings = [Holding(first) for first in layout.initial]
        # Whether the swarm's model is worth asking.
        self.is_ready: PerPeer = False
        # The records that have changed and not yet woken the swarm, and the steps since the change.
        self.fresh: PerPeer = 0.0
        self.steps: PerPeer = 0.0
        # Whether it needs a swarm with enough records to hide in, and whether it has one.
        self._waits: PerPeer = layout.mask > 0
        self._has_crowd: PerPeer = False
        self._mean_held = self._records_per_peer = 1.0
        self._cycles = self._unanswered = 0
        self._has_news = False

    def receive(self, index: int, received: Slice) -> PerPeer:
        assert isinstance(received, Share)
        layout, held = self.layout, self._records_per_peer
        maturity = minimum(received.maturity, self.maturity)
        step = descent.wrong_step(layout, Crowd(1, held, maturity, self.holdings[0].loss))
        mask = self._mask_size(maturity) * step / minimum(held, layout.batch_size)
        # The steps of a peer with many records are longer, and add up in its own position.
        step *= maximum(self.census.most_held / held, 1.0) ** 1.5
        is_taken, is_refused = self.holdings[index].screen(received, Honest(step, mask))
        self._unanswered *= is_not(is_taken)
        self._has_news |= is_taken
        return is_refused

    def begin_cycle(self, is_alone: PerPeer, has_view: PerPeer) -> None:
        if any_of(is_alone):
            among(is_alone, self)[0].census.forget()
        peers, records = self.census.shown()
        self._mean_held = mean = maximum(records, 1.0) / maximum(peers, 1.0)
        self._records_per_peer = maximum(mean, self.census.most_held / MOST_SAY)
        is_crowd = (peers > 1.5) & (records > schedule.FEWEST_RECORDS - 0.5)
        self._has_crowd = (is_crowd | is_not(self._waits)) & is_not(is_alone)
        if any_of(self._has_news):
            among(self._has_news, self)[0]._remember()
        # A model that is sent in turns takes one step for each round of them.
        if any_of(is_due := self._cycles % self.layout.cycles_per_round == 0):
            peer, has_view = among(is_due, self, has_view)
            peer._begin_round(has_view)
        self._cycles += 1

    def _begin_round(self, has_view: PerPeer) -> None:
        """Makes this round's message, with a step or without."""
        maturity, held = self.maturity, self._records_per_peer
        waking = minimum(self.fresh, held) * (self._has_crowd & (maturity >= schedule.YOUNG))
        self.fresh -= waking
        maturity = schedule.renewed(maturity, waking / held)
        may_step = self._has_crowd & (self._unanswered < MOST_UNANSWERED)
        activity = schedule.activity(maturity) * may_step
        if any_of(steps := activity > 0):
            peer, *rest = among(steps, self, maturity, activity, has_view)
            peer._step(*rest)
        if any_of(is_not(steps)):
            peer, *rest = among(is_not(steps), self, maturity, has_view)
            peer._pass_on(*rest)

    def _step(self, maturity: PerPeer, activity: PerPeer, has_view: PerPeer) -> None:
        layout, holdings = self.layout, list(self.holdings)
        own, heard = [each.own for each in holdings], [each.heard for each in holdings]
        weights, others = (np.concatenate([s.weights for s in side], -1) for side in (own, heard))
        ours, theirs = descent.advance(weights, maturity), descent.advance(others, maturity)
        sent, loss, sent_loss = weights, own[0].loss, own[0].loss
        if self.records:
            self._redraw()
            blocks = self.records.blocks()
            records = maximum(self.census.records, 1.0)
            crowd = Crowd(records, self._records_per_peer, maturity, holdings[0].loss)
            # A peer's latest steps flatter its own records. So it takes its gradient where the
            # others are, and only as one of two peers where it is itself.
            own_part = minimum(2 * minimum(self._held, crowd.records_per_peer) / records, 1.0)
            point = theirs + (ours - theirs) * along(own_part, ours)
            push, sensitivity = descent.step(layout, point, layout.first, blocks, crowd)
            part = self._part_to_take(activity, inner(push, push, 1) + sensitivity)

            size = self._mask_size(maturity) * part
            noise = _normal(self._rng, (*point.shape[:-1], 1 + point.shape[-1]))
            # A lost message leaves its mask uncancelled, so under loss the steps are shorter.
            delivery = holdings[0].delivery
            weights[..., 1, :] += np.where(np.isfinite(push), push, 0) * along(
                part * delivery, push
            )
            sent = weights.copy()
            deviation = where(part, size * delivery * sensitivity, 0.0)
            sent[..., 1, :] += noise[..., 1:] * along(deviation, noise)

            # A loss is one number that says much, so its mask is twice as large.
            change, sensitivity = self._change_of_loss(loss, blocks, crowd)
            loss = loss + part * change
            sent_loss = loss + 2 * size * sensitivity * plain(noise[..., 0])
        self._unanswered += 1
        self.revision += 1
        for index, (holding, run) in enumerate(zip(holdings, layout.runs, strict=True)):
            age, mass = own[index].next_age, own[index].mass
            whole = Share(age, weights[..., run], mass, maturity + activity, loss)
            holding.heard = replace(heard[index], weights=others[..., run])
            holding.give(whole, layout.codecs[index].rounded(sent[..., run]), sent_loss, has_view)

    def _mask_size(self, maturity: PerPeer) -> PerPeer:
        """Larger for a number, whose residuals stay, and at first, with no others' masks around."""
        size = MASK * self.layout.mask * (1 + self.layout.learner.regression / 8)
        return size * (1 + (1 + maturity) ** -0.5)

    def _part_to_take(self, activity: PerPeer, size: PerPeer) -> PerPeer:
        """None of a step that has overflowed, or once the records have had all of theirs."""
        self.diverged += is_not(is_sound := size < MAX_SQUARED_NORM)
        part = activity * (is_sound & (self.steps < schedule.MOST_STEPS))
        self.steps += part
        if any_of(is_spent := (self.steps >= schedule.MOST_STEPS) & (part > 0)):
            among(is_spent, self)[0].census.set_records(0)
        return part

    def _change_of_loss(
        self, loss: PerPeer, blocks: list[Block], crowd: Crowd
    ) -> tuple[PerPeer, PerPeer]:
        """What the peer's records add to the swarm's running mean, and the most that one may."""
        own = descent.unseen_loss(self.layout, self._position(), blocks, crowd)
        own = minimum(own, descent.FAR**4 * maximum(crowd.loss, 1.0))
        largest = maximum(own, 2 * crowd.loss) if self.layout.learner.regression else 1.0
        # While the model is young its loss falls fast, and the mean must follow.
        rate = maximum(RATE * schedule.GROWN / (crowd.maturity + schedule.YOUNG), RATE)
        # A peer with few records counts for more than its share, or one rich peer would be all.
        usual = (self._mean_held * minimum(self._mean_held, self._held)) ** 0.5
        rate = minimum(rate / usual, 1 / self._held)
        return rate * self._held * (own - loss), rate * largest

    def _pass_on(self, maturity: PerPeer, has_view: PerPeer) -> None:
        """With no step there is nothing to mask. At rest, the velocity is dropped."""
        is_awake = schedule.activity(maturity) > 0
        for holding, codec in zip(self.holdings, self.layout.codecs, strict=True):
            own = holding.own
            weights = own.weights.copy()
            weights[..., 1, :] *= along(is_awake, weights[..., 1, :])
            whole = Share(own.age, weights, own.mass, maturity, own.loss)
            holding.give(whole, codec.rounded(weights), own.loss, has_view)

    def _remember(self) -> None:
        """Puts the mean of the arrivals into the model cache."""
        own = self.holdings[0].own
        self.cache.add(0, Slice(own.age, self._position()))
        is_good = (self.holdings[0].loss < GOOD_LOSS) | (own.age > schedule.GROWN)
        self.is_ready |= (own.maturity >= schedule.YOUNG) & is_good & is_not(self.is_new)
        if any_of(is_due := self._cycles % self.layout.cycles_per_round == 0):
            # Where one peer holds most records, the mean follows the truth so much more slowly.
            slowness = (self._records_per_peer / self._mean_held) ** 0.5
            error, unit = self._running_error()
            doubt, *news = among(is_due, self._doubt, error, unit / slowness)
            doubt.follow(*news)
        self._has_news = False
        self.revision += 1

    def _position(self) -> Floats:
        return np.concatenate([holding.position for holding in self.holdings], axis=-1)

    @property
    def maturity(self) -> PerPeer:
        return self.holdings[0].own.maturity

    def _running_error(self) -> tuple[PerPeer, PerPeer]:
        loss, unit = maximum(self.holdings[0].loss, 0.0), self.layout.units.label_scale
        return loss**0.5 * unit if self.layout.learner.regression else minimum(loss, 1.0), unit

    @property
    def is_new(self) -> PerPeer:
        return sum(holding.arrivals == 0 for holding in self.holdings) > 0

    @property
    def sharing(self) -> Sharing:
        is_settled = not (schedule.activity(self.maturity) or self.fresh)
        if is_settled or self.steps >= schedule.MOST_STEPS:
            return "resting"
        return "learning" if self._has_crowd else "waiting"

    def outgoing(self, index: int, is_reply: bool) -> Slice:
        return self.holdings[index].heard if is_reply else self.holdings[index].sent

    def shows(self, index: int, is_reply: bool) -> PerPeer:
        return self.outgoing(index, is_reply).age > 0

    def count_records(self, held: PerPeer, changed: PerPeer) -> None:
        self.fresh = minimum(self.fresh + changed, maximum(maximum(held, self._held), changed))
        self.steps *= changed == 0
        self._doubt.start_again(2 * changed > held)
        self._held = held
        self.census.set_records(held * (self.steps < schedule.MOST_STEPS))

    def restore(self, shares: Sequence[Share], cache: Slice) -> None:
        for holding, share, run in zip(self.holdings, shares, self.layout.runs, strict=True):
            holding.own, holding.loss, holding.arrivals = share, share.loss, int(share.maturity)
            holding.position = position = cache.weights[-1, run]
            holding.heard = replace(share, weights=np.array([position, 0 * position]))
        self.cache.restore([cache])
        self.revision += 1

    def go_first(self) -> None:
        self._waits = False

    def train_alone(self) -> None:
        """The swarm's model never learns alone; see `alone.py`."""


def _normal(rng: random.Random, shape: tuple[int, ...]) -> Floats:
    """Box and Muller's method, on bytes that may come straight from the operating system."""
    count = math.prod(shape)
    drawn = np.frombuffer(rng.randbytes(4 * (count // 2 + 1)), "<u2").reshape(2, -1)
    radius, angle = (drawn + np.float32(0.5)) / np.float32(1 << 16)
    radius, angle = np.sqrt(-2 * np.log(radius)), angle * (2 * math.pi)
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count].reshape(shape)
