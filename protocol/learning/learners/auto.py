"""The default learner: logistic or least-squares regression on raw features, with nothing to tune.

A slice carries its columns' scaling, its weights in standardised coordinates, their velocity, a
share of the bias, and its standing. Merging averages the velocity too. That cancels the noise of
single records and keeps what they agree on, so the swarm can take steps far longer than one record
could justify.

The constants, here and in the modules that it uses, hold for every data set.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from gossip_learning.protocol.learning import regression, scaling, standing
from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.descent import Descent
from gossip_learning.protocol.learning.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.learning.learners.base import Learner
from gossip_learning.protocol.learning.leave_out import left_out
from gossip_learning.protocol.learning.model import Floats, Indices, Scaling, Slice, Span, per_peer
from gossip_learning.protocol.learning.standing import MASS, MATURITY

# In deviations. Classes gain from tame tails.
CLASS_CLIP = 5.0
# Predictions use a running average over maturity / AVERAGE_SPEED models.
AVERAGE_SPEED = 12
# And over no more than this share of the models that a peer has had, or its first would linger.
AVERAGED_SHARE = 0.25


class Auto(Learner):
    """Weights are by (peer, weight or velocity, output, column), and the bias comes last."""

    regresses = probabilistic = self_scaling = merges_with_own = skips_neighbours = is_wary = True
    batch_size = 512
    descent: ClassVar[type[Descent]] = Descent

    def initial(self, span: Span) -> Slice:
        scaled = span.own_columns + self.regression
        weights = np.zeros((1, 2, self.outputs, span.width + 1), np.float32)
        age, known = np.zeros(1, np.int64), scaling.initial(scaled) if scaled else None
        return Slice(age, weights, known, standing.from_age(age))

    def prepare(self, block: Block) -> Block:
        if block.columns is None:
            return block
        # The bias is the first entry, since padding is added at the end.
        columns = np.insert(block.columns, 0, block.span.width, axis=2)
        values = np.insert(block.values, 0, block.span.bias_input, axis=2)
        return replace(block, columns=columns, values=values)

    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        return self.learn(model, block, rest)[0]

    def learn(self, model: Slice, block: Block, rest: Floats | float) -> tuple[Slice, Slice]:
        assert model.standing is not None
        stands, pace = standing.observe(model.standing, block)
        maturity = np.minimum(model.standing[:, MATURITY], block.swarm_records)
        weights, learned, inputs, prior = model.weights, None, block, None
        if model.scaling:
            x = self._scaled_columns(block)
            # Half a running mean's rate, since each merge brings in other records as well.
            rate = pace.weight / (maturity + pace.weight) / 2
            learned, z = scaling.observe(model.scaling, x, block.shares, rate, self._reach)
            if self.regression:
                z = scaling.standardise(x, learned, self._reach)
            inputs = self._inputs(z, block)
        if self.regression and learned:
            weights = self._in_terms_of(learned, model, block.span)
            scores = self.descent.scores(inputs, weights[:, 0])
            wanted, rest = regression.in_deviations(block.targets - rest, learned, block.span), 0.0
            inputs, sound = regression.tamed(inputs, scores, wanted, learned)
            if sound.min() < 1:
                weights = _between(self.initial(block.span).weights, weights, sound)
                # It is young again too, or its momentum would overshoot from so far off.
                maturity = maturity * sound
                stands[:, MATURITY] = np.minimum(stands[:, MATURITY], maturity + pace.steps)
            if self.label_range and block.noisy.any():
                prior = regression.prior(self.label_range, learned, block)
        descent = self.descent(inputs, rest, stands[:, MASS], pace, self.regression, prior)
        sent, kept = descent.run(weights, maturity)
        age = model.age + 1
        return Slice(age, sent, learned, stands), Slice(age, kept, learned, stands)

    def merge(self, received: Slice, partner: Slice, span: Span) -> Slice:
        """The update that follows adds one to the age, which so counts hops and not arrivals."""
        assert received.standing is not None
        assert partner.standing is not None
        stands, share = standing.merge(received.standing, partner.standing)
        merged = None
        if received.scaling and partner.scaling:
            pooled_within = regression.POOLED_WITHIN if self.regression else 0.0
            merged = scaling.merge(received.scaling, partner.scaling, share, pooled_within)
        ours, theirs = (self._in_terms_of(merged, model, span) for model in (partner, received))
        age = np.maximum(received.age, partner.age - (received.age > 0))
        return Slice(age, _between(ours, theirs, share), merged, stands)

    def score(self, model: Slice, block: Block) -> Floats:
        return self._scored(model, block)[0]

    def standardised(self, model: Slice, block: Block) -> Floats:
        assert model.scaling
        z = scaling.standardise(self._scaled_columns(block), model.scaling, CLASS_CLIP)
        return z[..., : block.span.width]

    def assess(
        self, model: Slice, block: Block, rest: Floats | float, curvatures: Floats
    ) -> tuple[Floats, Floats]:
        if block.span.sparse:
            return super().assess(model, block, rest, curvatures)
        scores, values = self._scored(model, block)
        assert model.standing is not None
        maturity = model.standing[:, MATURITY]
        return left_out(scores + rest, values, block, maturity, curvatures, self.regression)

    def snapshot(self, model: Slice, previous: Slice | None, count: Indices, span: Span) -> Slice:
        """The running average leaves out each model's last step, which favours the own record."""
        weights, velocity = model.weights[:, 0], model.weights[:, 1]
        if previous is None or model.standing is None:
            return Slice(model.age, weights, model.scaling)
        begun = (model.age > 2) & (previous.age > 0)
        weights = weights - velocity * per_peer(begun, weights)
        # After a leap in age, as on joining an old swarm, the older models are worthless.
        steady = begun & (2 * previous.age > model.age)
        averaged = np.minimum(model.standing[:, MATURITY] / AVERAGE_SPEED, count * AVERAGED_SHARE)
        averaged = np.maximum(averaged, 1)
        earlier = Slice(previous.age, previous.weights[:, None], previous.scaling)
        average = self._in_terms_of(model.scaling, earlier, span)[:, 0]
        weights = _between(weights, average, steady * (1 - 1 / averaged))
        return Slice(model.age, weights, model.scaling)

    def formulas(self, snapshots: Slice, span: Span) -> list[Formula]:
        weights = snapshots.weights[..., :-1].astype(np.float64)
        bias = snapshots.weights[..., -1].astype(np.float64) * span.bias_input
        center = scale = NO_COLUMNS.reshape(len(snapshots), 0)
        if snapshots.scaling:
            center, scale = snapshots.scaling.center, np.maximum(snapshots.scaling.scale, 0.0)
            if self.regression:
                offset, unit = regression.label_scaling(snapshots.scaling, span)
                weights, bias = weights * unit[..., None], bias * unit + offset
                center, scale = center[:, :-1], scale[:, :-1]
        clip = regression.REACH if self.regression else CLASS_CLIP
        return [Formula(*row, clip) for row in zip(weights, bias, center, scale, strict=True)]

    def from_formula(self, model: Formula, span: Span, like: Slice) -> Slice:
        """At rest. The slices of the first one's kind share the bias."""
        new, offset, unit = self._blank(span, like)
        if new.scaling and span.own_columns:
            center, scale = model.center[span.columns], model.scale[span.columns]
            is_seen = (center != 0) | (scale > 0)
            new.scaling.center[0, : span.width] = center
            new.scaling.scale[0, : span.width] = np.where(is_seen, scale, scaling.UNSEEN)
        new.weights[0, 0, :, :-1] = model.weights[:, span.columns] / unit
        if not (span.sparse and len(model.center)):
            bias = (model.bias - offset) / unit
            new.weights[0, 0, :, -1] = bias / span.siblings / span.bias_input
        return new

    def wire_type(self, span: Span) -> str:
        return "i1" if span.sparse else "<f2"

    @property
    def _reach(self) -> float:
        return regression.REACH if self.regression else scaling.MAX_DEVIATIONS

    def _blank(self, span: Span, like: Slice) -> tuple[Slice, float, float]:
        """A new slice as old as `like`, and the center and unit of the label that it takes over."""
        new = replace(self.initial(span), age=like.age, standing=like.standing)
        if not (self.regression and new.scaling and like.scaling):
            return new, 0.0, 1.0
        offset, unit = like.scaling.center[0, -1], like.scaling.scale[0, -1]
        new.scaling.center[0, -1], new.scaling.scale[0, -1] = offset, unit
        return new, offset, unit if unit > 0 else np.inf

    def _scored(self, model: Slice, block: Block) -> tuple[Floats, Floats]:
        """The scores, and the values that the weights were applied to.

        Regression's are in the label's own units: each slice has its own idea of their scale.
        """
        if model.scaling:
            z = scaling.standardise(self._scaled_columns(block), model.scaling, self._reach)
            block = self._inputs(z, block)
        scores = self.descent.scores(block, model.weights[:, 0])
        if model.scaling and self.regression:
            center, scale = regression.label_scaling(model.scaling, block.span)
            scores = scores * scale[..., None] + center[..., None]
        return scores, block.values

    def _in_terms_of(self, new: Scaling | None, model: Slice, span: Span) -> Floats:
        if self.regression and new and model.scaling:
            return regression.rescaled(model.weights, model.scaling, new, span)
        return model.weights

    def _scaled_columns(self, block: Block) -> Floats:
        if not block.span.own_columns:
            return block.targets
        return np.dstack([block.values, block.targets]) if self.regression else block.values

    def _inputs(self, z: Floats, block: Block) -> Block:
        """The records in the terms of the weights, given their scaled columns in deviations."""
        targets = z[..., -1:] if self.regression else block.targets
        if not block.span.own_columns:
            return replace(block, targets=targets)
        width = block.span.width
        values = np.full((*z.shape[:2], width + 1), block.span.bias_input, np.float32)
        z = z[..., :width]
        if self.regression:
            values[..., :width] = z * (abs(z) < regression.REACH)
        else:
            z.clip(-CLASS_CLIP, CLASS_CLIP, out=values[..., :width])
        return replace(block, values=values, targets=targets)


def _between(start: Floats, end: Floats, share: Floats) -> Floats:
    moved = end - start
    moved *= per_peer(share, moved)
    moved += start
    return moved


LEARNER = Auto
