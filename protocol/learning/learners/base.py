"""The interface of a learner. Its defaults are the paper's, so a learner may be just `update`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.formula import NO_COLUMNS, Formula
from gossip_learning.protocol.learning.model import Floats, Indices, Slice, Span

# Up to this many weights travel at full precision; more travel in 16 bits each.
MAX_EXACT_WEIGHTS = 200


class Learner(ABC):
    """Works on one slice of many peers at once, and never changes its arguments.

    Every array has a row for each peer, and no row of a result may depend on another peer's.
    """

    # The settings that a task may give, with their defaults. Each is positive, and of that type.
    defaults: ClassVar[Mapping[str, float]] = {}
    regresses: ClassVar[bool] = False
    # Whether scores are log-odds, so that predictions come with probabilities.
    probabilistic: ClassVar[bool] = False
    # Whether it takes raw numbers, with NaN for missing ones; see `task.encoder`.
    self_scaling: ClassVar[bool] = False
    # The paper merges a received model with the one received before it, not with the peer's own.
    merges_with_own: ClassVar[bool] = False
    # The paper sends to any peer of the view; see `overlay.membership.NEIGHBOURS`.
    skips_neighbours: ClassVar[bool] = False
    # The paper takes every model that comes; see `gate` and `overlay.quota`.
    is_wary: ClassVar[bool] = False
    # A peer with more records than this trains on a fresh sample of them each cycle.
    batch_size: ClassVar[int] = 32

    # For a number to predict, the range that the task makes public, if it does.
    label_range: tuple[float, float] | None = None

    def __init__(self, settings: Mapping[str, float], outputs: int, regression: bool) -> None:
        self.settings = settings
        self.outputs = outputs
        self.regression = regression

    @property
    def hidden_units(self) -> int:
        return 0

    def rule_for(self, span: Span) -> "Learner":
        """The learner that works on this slice."""
        return self

    def initial(self, span: Span) -> Slice:
        """One row, from which every peer starts."""
        return Slice(np.zeros(1, np.int64), np.zeros((1, self.outputs, span.width), np.float32))

    @abstractmethod
    def update(self, model: Slice, block: Block, rest: Floats | float) -> Slice:
        """One step on the block's records, to which the model's other slices give score `rest`."""

    def learn(self, model: Slice, block: Block, rest: Floats | float) -> tuple[Slice, Slice]:
        """The update, and what the peer keeps: the model without any step that is only sent."""
        return self.update(model, block, rest), model

    def merge(self, received: Slice, partner: Slice, span: Span) -> Slice:
        age = np.maximum(received.age, partner.age)
        return Slice(age, (received.weights + partner.weights) / 2)

    def score(self, model: Slice, block: Block) -> Floats:
        """This slice's part of the scores, by (peer, record, output)."""
        return block.dot(model.weights)

    def standardised(self, model: Slice, block: Block) -> Floats:
        """A dense linear slice's values as hidden units get them."""
        return block.values

    def assess(
        self, model: Slice, block: Block, rest: Floats | float, curvatures: Floats
    ) -> tuple[Floats, Floats]:
        """Whole scores, as far as can be told as if the model had never met these records.

        Telling that may take the swarm's mean of some number, and then the peer's own comes second.
        """
        return self.score(model, block) + rest, np.zeros(len(model))

    def prepare(self, block: Block) -> Block:
        """Work that is done once for a peer's records, rather than at every update."""
        return replace(block, values=block.values.astype(np.float32))

    def snapshot(self, model: Slice, previous: Slice | None, count: Indices, span: Span) -> Slice:
        """What the model cache keeps of a new model, given what it kept of the last of `count`."""
        return model

    def formulas(self, snapshots: Slice, span: Span) -> list[Formula]:
        bias = np.zeros(self.outputs)
        return [Formula(weights, bias, NO_COLUMNS, NO_COLUMNS) for weights in snapshots.weights]

    def from_formula(self, model: Formula, span: Span, like: Slice) -> Slice:
        """The reverse: a slice of the whole `model`. What that does not say is as in `like`."""
        weights = model.weights[None, :, span.columns]
        return Slice(like.age, weights.astype(np.float32))

    def wire_type(self, span: Span) -> str:
        """The numpy type in which weights travel. Integers are multiples of a step sent along."""
        return "<f4" if span.total_width * self.outputs <= MAX_EXACT_WEIGHTS else "<i2"
