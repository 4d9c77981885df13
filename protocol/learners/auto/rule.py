"""The default learner: logistic or least-squares regression on raw features, with nothing to tune.

A slice carries its columns' scaling, its weights in standardised coordinates, their velocity, a
share of the bias, and its weighting. Merging averages the velocity too. That cancels the noise of
single records and keeps what they agree on, so the swarm can take steps far longer than one record
could justify.

The constants, here and in the rest of this folder, hold for every data set.
"""

from typing import Any, ClassVar

import numpy as np

from gossip_learning.protocol.learners.auto import regression, scaling, weighting
from gossip_learning.protocol.learners.auto.descent import Descent
from gossip_learning.protocol.learners.auto.distance import Distance
from gossip_learning.protocol.learners.auto.gate import FIRST_MODELS, GatedModels
from gossip_learning.protocol.learners.auto.leave_out import left_out
from gossip_learning.protocol.learners.auto.model import AutoCodec, AutoSlice
from gossip_learning.protocol.learners.auto.scaling import Scaling
from gossip_learning.protocol.learners.interface import BaseLearner, Rule, Traits
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.model.slice import Span
from gossip_learning.protocol.per_peer import (
    Floats,
    PerPeer,
    along,
    any_of,
    clipped,
    maximum,
    minimum,
)

# For classes, values are cut to this many standard deviations, so that long tails do no harm.
CLASS_CLIP = 5.0
# Predictions use a running average over maturity / AVERAGE_SPEED models.
AVERAGE_SPEED = 12
# It spans at most this share of the models that the peer has had, so its first ones fade soon.
AVERAGED_SHARE = 0.25


class Auto(BaseLearner):
    regresses = probabilistic = True
    traits = Traits(
        self_scaling=True,
        skips_recent=True,
        has_quotas=True,
        first_models=FIRST_MODELS,
        batch_size=512,
    )

    def rule(self, span: Span) -> "AutoRule":
        return AutoRule(self, span)


class AutoRule(Rule[AutoSlice]):
    descent: ClassVar[type[Descent]] = Descent

    def __init__(self, learner: Auto, span: Span) -> None:
        self.span, self._outputs = span, learner.outputs
        self._regression, self._label_range = learner.regression, learner.label_range
        self._reach = regression.REACH if self._regression else scaling.MAX_DEVIATIONS
        self.initial = self._blank()
        self.codec = AutoCodec(self.initial, self._wire_type(), span.sparse)

    def merge(self, received: AutoSlice, last: AutoSlice) -> AutoSlice:
        """The update that follows adds one to the age, which so counts hops and not arrivals."""
        weighted, share = weighting.merge(received.weighting, last.weighting)
        merged = None
        if received.scaling and last.scaling:
            pooled_within = regression.POOLED_WITHIN if self._regression else 0.0
            merged = scaling.merge(received.scaling, last.scaling, share, pooled_within)
        ours = self._in_terms_of(merged, last.weights, last.scaling)
        theirs = self._in_terms_of(merged, received.weights, received.scaling)
        age = maximum(received.age, last.age - (received.age > 0))
        return AutoSlice(age, _between(ours, theirs, share), merged, weighted)

    def update(self, model: AutoSlice, records: Block) -> tuple[AutoSlice, AutoSlice]:
        weighted, pace = weighting.observe(model.weighting, records)
        maturity = minimum(model.weighting.maturity, records.swarm_records)
        weights, learned, inputs, prior = model.weights, None, records, None
        if model.scaling:
            x = self._scaled_columns(records)
            # Half a running mean's rate, since each merge brings in other records as well.
            rate = pace.weight / (maturity + pace.weight) / 2
            learned, z = scaling.observe(model.scaling, x, records.shares, rate, self._reach)
            if self._regression:
                z = scaling.standardise(x, learned, self._reach)
            inputs = self._inputs(z, records)
        if self._regression and learned:
            weights = self._in_terms_of(learned, weights, model.scaling)
            scores = self.descent.scores(inputs, weights[..., 0, :, :])
            wanted = regression.in_deviations(records.targets - records.rest, learned, self.span)
            inputs, sound = regression.limit_errors(inputs, scores, wanted, learned)
            if any_of(sound < 1):
                weights = _between(self.initial.weights, weights, sound)
                # Lower the maturity too. That lowers the momentum, which would now overshoot.
                maturity = maturity * sound
                weighted.maturity = minimum(weighted.maturity, maturity + pace.steps)
            if self._label_range and any_of(records.noisy):
                prior = regression.prior(self._label_range, learned, records)
        descent = self.descent(inputs, weighted.mass, pace, self._regression, prior)
        sent, kept = descent.run(weights, maturity)
        age = model.next_age
        return AutoSlice(age, sent, learned, weighted), AutoSlice(age, kept, learned, weighted)

    def new_models(self) -> GatedModels:
        kind = self.span, self._outputs, self._regression
        return GatedModels(self.initial, Distance(*kind, self.descent.usual_push(*kind)))

    def prepare(self, records: Block) -> Block:
        if records.columns is not None:
            # The bias is the first entry, since padding is added at the end.
            values = np.insert(records.values, 0, self.span.bias_input, axis=-1)
            columns = np.insert(records.columns, 0, self.span.width, axis=-1)
            records = records.with_values(values, records.targets)
            records.columns = columns
            if values.shape[:2] == (1, 1):  # a single record is twice as fast when dense
                records.values = records.dense(self.span.width + 1).astype(np.float32)
                records.columns = None
        return records

    def score(self, model: AutoSlice, records: Block) -> Floats:
        return self._scored(model, records)[0]

    def standardised(self, model: AutoSlice, records: Block) -> Floats:
        assert model.scaling
        z = scaling.standardise(self._scaled_columns(records), model.scaling, CLASS_CLIP)
        return z[..., : self.span.width]

    def assess(
        self, model: AutoSlice, records: Block, curvature: PerPeer
    ) -> tuple[Floats, PerPeer]:
        if self.span.sparse:
            return super().assess(model, records, curvature)
        (scores, values), maturity = self._scored(model, records), model.weighting.maturity
        return left_out(
            scores + records.rest, values, records, maturity, curvature, self._regression
        )

    def is_uncounted(self, model: AutoSlice) -> PerPeer:
        return (model.weighting.mass == 0) & (model.age > 0)

    def snapshot(self, model: AutoSlice, previous: AutoSlice | None, count: PerPeer) -> AutoSlice:
        """The running average leaves out each model's last step, which favours the own record."""
        weights, velocity = model.weights[..., 0, :, :], model.weights[..., 1, :, :]
        if previous is None:
            return AutoSlice(model.age, weights, model.scaling)
        begun = (model.age > 2) & (previous.age > 0)
        weights = weights - (velocity if begun is True else velocity * along(begun, weights))
        # After a leap in age, as on joining an old swarm, the older models are worthless.
        steady = begun & (2 * previous.age > model.age)
        averaged = minimum(model.weighting.maturity / AVERAGE_SPEED, count * AVERAGED_SHARE)
        earlier = previous.weights[..., None, :, :]
        average = self._in_terms_of(model.scaling, earlier, previous.scaling)[..., 0, :, :]
        weights = _between(weights, average, steady * (1 - 1 / maximum(averaged, 1.0)))
        return AutoSlice(model.age, weights, model.scaling)

    def formulas(self, snapshots: AutoSlice) -> list[Formula]:
        weights = snapshots.weights[..., :-1].astype(np.float64)
        bias = snapshots.weights[..., -1].astype(np.float64) * self.span.bias_input
        center = scale = NO_COLUMNS.reshape(len(weights), 0)
        if snapshots.scaling:
            center, scale = snapshots.scaling.center, np.maximum(snapshots.scaling.scale, 0.0)
            if self._regression:
                offset, unit = regression.label_scaling(snapshots.scaling, self.span)
                weights, bias = weights * unit[..., None], bias * unit + offset
                center, scale = center[:, :-1], scale[:, :-1]
        clip = regression.REACH if self._regression else CLASS_CLIP
        return [Formula(*row, clip) for row in zip(weights, bias, center, scale, strict=True)]

    def from_formula(self, model: Formula, like: AutoSlice) -> AutoSlice:
        """The velocity is zero. The dense slices share the bias, or else the sparse ones do."""
        span, (new, offset, unit) = self.span, self._blank_like(like)
        if new.scaling and span.own_columns:
            center, scale = model.center[span.columns], model.scale[span.columns]
            is_seen = (center != 0) | (scale > 0)
            new.scaling.center[: span.width] = center
            new.scaling.scale[: span.width] = np.where(is_seen, scale, scaling.UNSEEN)
        new.weights[0, :, :-1] = model.weights[:, span.columns] / unit
        if not (span.sparse and len(model.center)):
            bias = (model.bias - offset) / unit
            new.weights[0, :, -1] = bias / span.siblings / span.bias_input
        return new

    def _wire_type(self) -> str:
        return "i1" if self.span.sparse else "<f2"

    def _first_position(self) -> Floats:
        return np.zeros((self._outputs, self.span.width + 1), np.float32)

    def _blank(self) -> AutoSlice:
        position, scaled = self._first_position(), self.span.own_columns + self._regression
        known = scaling.initial(scaled) if scaled else None
        weights = np.array([position, np.zeros_like(position)])
        return AutoSlice(0, weights, known, weighting.from_age(0))

    def _blank_like(self, like: AutoSlice) -> tuple[AutoSlice, float, float]:
        """A new slice as old as `like`, and the center and unit of the label that it takes over."""
        new = self._blank()
        new.age, new.weighting = like.age, like.weighting
        if not (self._regression and new.scaling and like.scaling):
            return new, 0.0, 1.0
        offset, unit = like.scaling.center[-1], like.scaling.scale[-1]
        new.scaling.center[-1], new.scaling.scale[-1] = offset, unit
        return new, offset, unit if unit > 0 else np.inf

    def _scored(self, model: AutoSlice, records: Block) -> tuple[Floats, Floats]:
        """The scores, and the values that the weights were applied to.

        Regression's scores are in the label's own units, since each slice scales the label alone.
        """
        if model.scaling:
            z = scaling.standardise(self._scaled_columns(records), model.scaling, self._reach)
            records = self._inputs(z, records)
        scores = self.descent.scores(records, model.weights[..., 0, :, :])
        if model.scaling and self._regression:
            center, scale = regression.label_scaling(model.scaling, self.span)
            scores = scores * scale[..., None] + center[..., None]
        return scores, records.values

    def _in_terms_of(self, new: Scaling | None, weights: Floats, old: Scaling | None) -> Floats:
        if self._regression and new and old:
            return regression.rescaled(weights, old, new, self.span)
        return weights

    def _scaled_columns(self, records: Block) -> Floats:
        if not self.span.own_columns:
            return records.targets
        if self._regression:
            return np.concatenate([records.values, records.targets], axis=-1)
        return records.values

    def _inputs(self, z: Floats, records: Block) -> Block:
        """The records in the terms of the weights, given their scaled columns in deviations."""
        targets, width = z[..., -1:] if self._regression else records.targets, self.span.own_columns
        if not width:
            return records.with_values(records.values, targets)
        values = np.empty((*z.shape[:-1], width + 1), np.float32)
        values[..., width] = self.span.bias_input
        if self._regression:
            values[..., :width] = (z * (abs(z) < regression.REACH))[..., :width]
        else:
            values[..., :width] = clipped(z, CLASS_CLIP)
        return records.with_values(values, targets)


def _between(start: Floats, end: Floats, share: PerPeer) -> Any:
    moved = end - start
    moved *= along(share, moved)
    moved += start
    return moved
