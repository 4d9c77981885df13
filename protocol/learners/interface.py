"""What the node asks of a learner. Users' learners get all of it from `linear.Learner`.

A task names a learner. The learner gives a `Rule` for each slice of the model, and the rule gives
each peer its `Models`. The defaults are the paper's.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Slice, Span
from gossip_learning.protocol.per_peer import Floats, PerPeer, State
from gossip_learning.protocol.wire.slices import SliceCodec

S = TypeVar("S", bound=Slice)


class Traits(NamedTuple):
    """How the rest of a peer suits its learner. Each works alone, with any learner."""

    # Whether it takes raw numbers, with NaN for missing ones; see `task.encoder`.
    self_scaling: bool = False
    # Whether it sends to the older half of its view only; see `overlay.newscast`.
    skips_recent: bool = False
    # Whether it takes only so many models from one sender; see `overlay.quota`.
    has_quotas: bool = False
    # A newcomer asks for models until it has seen so many.
    first_models: int = 0
    # A peer with more records than this trains on a fresh sample of them each cycle.
    batch_size: int = 32


class BaseLearner(ABC):
    # The settings that a task may give, with their defaults.
    defaults: ClassVar[Mapping[str, float]] = {}
    # Whether it can predict a number.
    regresses: ClassVar[bool] = False
    # Whether scores are log-odds, so that predictions come with probabilities.
    probabilistic: ClassVar[bool] = False
    traits: ClassVar[Traits] = Traits()

    def __init__(
        self,
        name: str = "",
        settings: Mapping[str, float] | None = None,
        classes: int = 2,
        label_range: tuple[float, float] | None = None,
    ) -> None:
        """Without `classes` the label is a number, whose range the task may make public."""
        self.name, self.settings, self.label_range = name, settings or self.defaults, label_range
        self.outputs, self.regression = classes if classes > 2 else 1, not classes
        # What last went wrong in a user's code, if anything has.
        self.failure: str | None = None

    @property
    def hidden_units(self) -> int:
        return 0

    @abstractmethod
    def rule(self, span: Span) -> "Rule[Any]": ...


class Models(State, Generic[S]):
    """A peer's two models of one slice: the paper's freshest one, and its lastModel."""

    def __init__(self, first: S) -> None:
        self.restore(first, is_shared=False)

    @property
    def freshest(self) -> S:
        return self._freshest

    def restore(self, model: S, is_shared: bool) -> None:
        """The model `is_shared` if it has been merged with the swarm's."""
        self._freshest = self._last = model

    def screen(self, received: S, is_first: PerPeer, saw_start: PerPeer) -> tuple[PerPeer, S, S]:
        """Whether to learn from a received model, and the two models for createModel.

        It `is_first` if none has been merged yet. A peer `saw_start` if it has heard of other peers
        at a time when none had a model.
        """
        return True, received, self._last

    def keep(self, created: S, kept: S, received: S | None) -> None:
        """After createModel, or after an update with nothing received."""
        self._freshest = created
        if received is not None:
            self._last = received

    def outgoing(self) -> S:
        return self._freshest

    def on_sent(self) -> None:
        """The outgoing model has left."""


class Rule(ABC, Generic[S]):
    """How one slice is learned. It works for one peer or many, and changes no argument."""

    span: Span
    # What every peer starts from.
    initial: S
    codec: SliceCodec

    @abstractmethod
    def update(self, model: S, records: Block) -> tuple[S, S]:
        """The model to send after one step, and the one to keep, which may lack some of it."""

    @abstractmethod
    def merge(self, received: S, last: S) -> S: ...

    @abstractmethod
    def score(self, model: S, records: Block) -> Floats:
        """This slice's part of the scores, by (record, output)."""

    @abstractmethod
    def prepare(self, records: Block) -> Block:
        """Work that is done once for a peer's records, rather than at every update."""

    @abstractmethod
    def formulas(self, snapshots: S) -> list[Formula]:
        """Each of the snapshots, in the form that predicts."""

    @abstractmethod
    def from_formula(self, model: Formula, like: Any) -> S:
        """This slice of a whole model. What a formula lacks, such as the age, comes from `like`."""

    def new_models(self) -> Models[S]:
        return Models(self.initial)

    def snapshot(self, model: S, previous: S | None, count: PerPeer) -> S:
        """What the model cache keeps of a new model. It has had `count`, ending in `previous`."""
        return model

    def assess(self, model: S, records: Block, curvature: PerPeer) -> tuple[Floats, PerPeer]:
        """The whole scores for the error estimate, and the loss's curvature on these records.

        A rule may use the swarm's mean `curvature` to discount what the model has learned of them.
        """
        return self.score(model, records) + records.rest, 0.0

    def standardised(self, model: S, records: Block) -> Floats:
        """A dense slice's values as hidden units read them."""
        return records.values

    def is_uncounted(self, model: S) -> PerPeer:
        """Whether the model comes from a peer of the first release, which is in no census."""
        return False
