"""What every learner has. There are two kinds.

A `linear.Learner` is of the paper's kind: it has its own update, and hides nothing. A `Model`
only scores records and gives gradients, and the optimiser trains it behind masks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.per_peer import Floats

Backward: TypeAlias = Callable[[Floats], Floats]
_OF_A_FORMULA = ("formula", "adopt", "by_column")


class BaseLearner:
    # The settings that a task may give, with their defaults.
    defaults: ClassVar[Mapping[str, float]] = {}
    # Whether it can predict a number.
    regresses: ClassVar[bool] = False
    # Whether scores are log-odds, so that predictions come with probabilities.
    probabilistic: ClassVar[bool] = False
    is_model: ClassVar[bool] = False
    # A digest of a user's code. The built-in learners have none.
    code_digest: ClassVar[str] = ""

    def __init__(
        self, name: str = "", settings: Mapping[str, float] | None = None, classes: int = 2
    ) -> None:
        """Without `classes` the label is a number."""
        self.name, self.settings = name, settings or self.defaults
        self.outputs, self.regression = classes if classes > 2 else 1, not classes
        # What last went wrong in a user's code, if anything has.
        self.failure: str | None = None

    @cached_property
    def formula_units(self) -> int:
        """The hidden units of its formula."""
        return 0

    @property
    def has_formula(self) -> bool:
        return True


class Model(BaseLearner, ABC):
    """A model: a flat vector of parameters, scores and a gradient. It knows nothing of gossip.

    `x` is by (record, column), in the task's units. Only the three abstract methods are needed.
    """

    # These are the optimiser's, and every subclass has them: factors on its masks and its steps.
    defaults: ClassVar[Mapping[str, float]] = {"mask": 1.0, "step": 1.0}
    regresses = probabilistic = is_model = True
    # Whether it can work on many peers at once, with one more axis in front of every array. With
    # sparse columns its `x` is then `SparseRows`.
    batched: ClassVar[bool] = False
    # The sizes of `x`, whose dense columns come first.
    columns: int
    dense_columns: int

    def __init_subclass__(cls) -> None:
        inherited = [vars(each).get("defaults", {}) for each in reversed(cls.__mro__)]
        cls.defaults = {key: usual for each in inherited for key, usual in each.items()}
        # The optimiser's settings take fractions, however their defaults are written.
        cls.defaults |= {key: float(cls.defaults[key]) for key in Model.defaults}

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Floats:
        """The first parameters. Every peer's `rng` is the same."""

    @abstractmethod
    def scores(self, parameters: Floats, x: Any) -> Floats:
        """By (record, output)."""

    @abstractmethod
    def gradient(self, parameters: Floats, x: Any, residuals: Floats) -> Floats:
        """The gradient of the sum of `residuals * scores`, flat like the parameters."""

    def training_pass(self, parameters: Floats, x: Any) -> tuple[Floats, Backward]:
        """The scores for a step of training, and what turns their residuals into the gradient.

        A model may give its own, to share work between the two, or for dropout.
        """
        return self.scores(parameters, x), partial(self.gradient, parameters, x)

    def squared_slope(self, squared_length: float) -> float | None:
        """About the squared length of a score's gradient, for a record of that squared length.

        By default it is measured.
        """
        return None

    def penalty(self) -> Floats | float:
        """A factor on the pull towards the first parameters: one for all, or one for each."""
        return 1.0

    # A model that can be written as a formula may give these three. It can then be explained,
    # exported and migrated.

    def formula(self, parameters: Floats) -> Formula:
        """One peer's parameters, as a formula of `x`."""
        raise NotImplementedError

    def adopt(self, formula: Formula, parameters: Floats) -> None:
        """The reverse: overwrites those parameters for which the formula has a value."""
        raise NotImplementedError

    def by_column(self, parameters: Floats) -> Floats:
        """The parameters that multiply `x`, by (..., row, column)."""
        raise NotImplementedError

    @property
    def has_formula(self) -> bool:
        return all(getattr(type(self), n) is not getattr(Model, n) for n in _OF_A_FORMULA)
