"""What every learner has. There are two kinds.

A `linear.Learner` is of the paper's kind: it has its own update, and hides nothing. A `Model`
only scores records and gives gradients, and the optimiser trains it behind masks.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.per_peer import Floats


class BaseLearner:
    # The settings that a task may give, with their defaults.
    defaults: ClassVar[Mapping[str, float]] = {}
    # Whether it can predict a number.
    regresses: ClassVar[bool] = False
    # Whether scores are log-odds, so that predictions come with probabilities.
    probabilistic: ClassVar[bool] = False
    is_model: ClassVar[bool] = False

    def __init__(
        self, name: str = "", settings: Mapping[str, float] | None = None, classes: int = 2
    ) -> None:
        """Without `classes` the label is a number."""
        self.name, self.settings = name, settings or self.defaults
        self.outputs, self.regression = classes if classes > 2 else 1, not classes
        # What last went wrong in a user's code, if anything has.
        self.failure: str | None = None

    @property
    def hidden_units(self) -> int:
        return 0


class Model(BaseLearner, ABC):
    """A model: a flat vector of parameters, scores and a gradient. It knows nothing of gossip.

    The testbed works on many peers at once, and then every array has one more axis in front. So a
    model counts its axes from the end.

    `x` is by (record, column), in the task's units. With sparse columns it is `SparseRows`.
    """

    # `mask` is the optimiser's: a factor on the size of its masks.
    defaults: ClassVar[Mapping[str, float]] = {"mask": 1.0}
    regresses = probabilistic = is_model = True
    # The sizes of `x`, whose dense columns come first.
    columns: int
    dense_columns: int

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Floats:
        """The first parameters. Every peer's `rng` is the same."""

    @abstractmethod
    def scores(self, parameters: Floats, x: Any) -> Floats:
        """By (record, output)."""

    @abstractmethod
    def gradient(self, parameters: Floats, x: Any, residuals: Floats) -> Floats:
        """The gradient of the sum of `residuals * scores`, flat like the parameters."""

    def squared_slope(self, squared_length: float) -> float:
        """About the squared length of a score's gradient, for a record of that squared length."""
        return squared_length

    def penalty(self) -> Floats | float:
        """A factor on the pull towards the first parameters: one for all, or one for each."""
        return 1.0

    # Training needs no more. The rest is for showing, exporting, migrating and auditing a model.

    @abstractmethod
    def formula(self, parameters: Floats) -> Formula:
        """One peer's parameters, as a formula of `x`."""

    @abstractmethod
    def adopt(self, formula: Formula, parameters: Floats) -> None:
        """The reverse: overwrites those parameters for which the formula has a value."""

    @abstractmethod
    def by_column(self, parameters: Floats) -> Floats:
        """The parameters that multiply `x`, by (row, column)."""
