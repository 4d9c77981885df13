"""What every learner has. There are two kinds.

A `linear.Learner` is of the paper's kind: it has its own update, and hides nothing. A `model.Model`
only scores records and gives gradients, and the optimiser trains it behind masks.
"""

from collections.abc import Mapping
from typing import ClassVar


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
