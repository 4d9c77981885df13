"""What follows from a task, worked out once and shared by every node in a process."""

import hashlib
import random
import sys
from functools import cached_property

from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.learners.interface import Model
from gossip_learning.protocol.learners.linear import Learner
from gossip_learning.protocol.learning.layout import Layout
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.optimiser.alone import DeviceTrainer
from gossip_learning.protocol.optimiser.layout import FlatLayout
from gossip_learning.protocol.optimiser.trainer import MaskedTrainer
from gossip_learning.protocol.paper.layout import ColumnLayout
from gossip_learning.protocol.paper.trainer import PaperTrainer
from gossip_learning.protocol.per_peer import Flags
from gossip_learning.protocol.task.encoder import Encoder
from gossip_learning.protocol.task.fit import Fit
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.typical import units_of

# What a datagram keeps free of slices: the proxy's envelope (40), the frame (55), the message's
# and the slice's own fields (85), and eight IPv4 view entries (80).
RESERVED_BYTES = 260


class CompiledTask:
    def __init__(self, task: Task, sliced: bool = True) -> None:
        """A model that will never be sent need not be `sliced` to fit datagrams."""
        self.task = task
        self.fingerprint = task.fingerprint()
        self.classes = task.label.classes or ()
        choice = task.learner
        self.learner = learner_class(choice.name)(choice.name, choice.settings, len(self.classes))
        self.has_users_model = self.learner.is_model and bool(self.learner.code_digest)
        self.encoder = Encoder(task, self.learner.is_model)
        self.slice_room = task.max_datagram - RESERVED_BYTES if sliced else sys.maxsize

    @cached_property
    def layout(self) -> Layout:
        """Reading records needs none, and so works with a task that has no units yet."""
        task, learner, encoder = self.task, self.learner, self.encoder
        if isinstance(learner, Model):
            learner.columns, learner.dense_columns = encoder.width, encoder.dense_width
            limits = self.slice_room, task.datagrams_per_cycle
            return FlatLayout(learner, self.classes, units_of(task, encoder), *limits)
        assert isinstance(learner, Learner)
        widths = encoder.dense_width, encoder.width - encoder.dense_width
        return ColumnLayout(learner, self.classes, task.learner.variant, widths, self.slice_room)

    @cached_property
    def code(self) -> str | None:
        """Of a user's learner: a digest of its code, and of its model's size and behaviour."""
        if not (digest := self.learner.code_digest):
            return None
        signature = self.layout.rule.signature() if isinstance(self.layout, FlatLayout) else ""
        return hashlib.sha256(f"{digest} {self.layout.weights} {signature}".encode()).hexdigest()[
            :8
        ]

    @cached_property
    def swarm_id(self) -> bytes:
        """Heads each datagram: the fingerprint, whose second half gives way to a `code`."""
        return self.fingerprint[:4] + bytes.fromhex(self.code) if self.code else self.fingerprint

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.task, self.encoder)

    def checked(self) -> "CompiledTask":
        """Raises an InputError if the task cannot be learned as it is."""
        assert self.layout
        return self

    def new_trainer(self, rng: random.Random, asked: Flags | None = None) -> Trainer:
        """A daemon's, or with `asked` the testbed's, whose peers need no models of their own."""
        if isinstance(layout := self.layout, ColumnLayout):
            return PaperTrainer(layout, rng, asked)
        assert isinstance(layout, FlatLayout)
        return DeviceTrainer(layout, rng) if asked is None else MaskedTrainer(layout, rng, asked)
