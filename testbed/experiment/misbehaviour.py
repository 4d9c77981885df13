"""What faulty members send. They receive and learn as honest ones do."""

from collections.abc import Callable, Sequence

import numpy as np

from gossip_learning.protocol.estimates import Reports
from gossip_learning.protocol.estimates.census import LARGEST, SETTLED
from gossip_learning.protocol.learning.trainer import Trainer
from gossip_learning.protocol.model.slice import MAX_AGE, Slice
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.outbox import Outgoing
from gossip_learning.protocol.overlay.interface import Plan
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.message import VIEW, Message, PackedSlice
from gossip_learning.testbed.experiment.hosted import HostedNode
from gossip_learning.testbed.experiment.settings import Kind

NOISE = 100.0
FACTORS = {"negated": -1.0, "boosted": -10.0}
FLOOD_RATE = 100
COLLUDING_SHIFT = 1.5
# Values stay within what a datagram may hold, or they would be dropped before the learner saw them.
LARGEST_WEIGHT = 1e12


class Misbehaviour:
    """From the moment at which the `faulty` peers of a process fail, it speaks for the trainer."""

    def __init__(
        self, kind: Kind, faulty: Flags, trainer: Trainer, generator: np.random.Generator
    ) -> None:
        self.kind = kind
        self._faulty, self._trainer, self._generator = faulty, trainer, generator
        peers = np.flatnonzero(faulty)
        trainer.go_first(peers)
        self._places = faulty.cumsum() - 1
        slices = range(len(trainer.layout.codecs) * (kind == "frozen"))
        self._frozen = [trainer.outgoing(index, peers, False)[0] for index in slices]
        self._plots: dict[int, tuple[Floats, Floats]] = {}

    def begin_cycle(self) -> None:
        self._plots.clear()
        self._trainer.rouse(np.flatnonzero(self._faulty))

    def outgoing(self, index: int, peers: Indices, is_reply: bool) -> tuple[Slice, Flags]:
        """One slice as each of `peers`, honest or not, would send it, and whether each does."""
        models, shown = self._trainer.outgoing(index, peers, is_reply)
        is_faulty = self._faulty[peers]
        if len(rows := np.flatnonzero(is_faulty)):
            spoiled = self._spoiled(index, peers[rows], models[rows])
            spoiled.age[:] = np.maximum(spoiled.age, isinstance(spoiled, Share))
            models[rows] = spoiled
        return models, shown | is_faulty

    def reports(self, peers: Indices) -> list[Reports]:
        """For each estimate, what each of `peers` sends."""
        reports = self._trainer.reports(peers)
        if self.kind == "boasting":
            reports[0][self._faulty[peers], SETTLED] = LARGEST // 2, LARGEST
        return reports

    def _spoiled(self, index: int, peers: Indices, models: Slice) -> Slice:
        match self.kind:
            case "noise":
                models.weights[:] = self._generator.normal(0, NOISE, models.weights.shape)
            case "negated" | "boosted":
                spoiled = models.weights * FACTORS[self.kind]
                models.weights = spoiled.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            case "frozen":
                return self._frozen[index][self._places[peers]]
            case "colluding" | "disguised":
                shifted, deviation = self._plot(index)
                models.weights[:] = shifted
                if self.kind == "disguised":
                    models.weights += deviation * self._generator.normal(size=models.weights.shape)
            case "boasting":
                models.age[:] = MAX_AGE
                if isinstance(models, Share):
                    models.mass[:] = LARGEST_WEIGHT
        return models

    def _plot(self, index: int) -> tuple[Floats, Floats]:
        """Each weight's mean, moved some deviations towards its opposite; and its deviation."""
        if index not in self._plots:
            honest = ~self._faulty if not self._faulty.all() else self._faulty
            weights = self._trainer.outgoing(index, np.flatnonzero(honest), False)[0].weights
            mean, deviation = weights.mean(axis=0), weights.std(axis=0)
            self._plots[index] = mean - COLLUDING_SHIFT * np.sign(mean) * deviation, deviation
        return self._plots[index]


class Member(HostedNode):
    """A node that plays a part in an experiment: it is faulty, or cannot be reached."""

    is_unreachable: bool
    # It is honest for as long as this gives None.
    misbehaviour: Callable[[], Misbehaviour | None]

    def _open(self, now: float, datagram: bytes, source: Address) -> tuple[Message, int] | None:
        opened = super()._open(now, datagram, source)
        return None if opened and self.is_unreachable and opened[0].kind != VIEW else opened

    def _send(self, plan: Plan, clock: int) -> Outgoing:
        plans, known, misbehaviour = [plan], self.overlay.peers(), self.misbehaviour()
        if known and misbehaviour and misbehaviour.kind == "flood":
            plans += [plan._replace(target=to) for to in self._rng.choices(known, k=FLOOD_RATE - 1)]
        return [sent for each in plans for sent in HostedNode._send(self, each, clock)]

    def _packed_slice(self, index: int, is_reply: bool = False) -> PackedSlice | None:
        if not (misbehaviour := self.misbehaviour()):
            return super()._packed_slice(index, is_reply)
        models, _ = misbehaviour.outgoing(index, self.row[None], is_reply)
        return self.compiled.layout.codecs[index].pack(index, models[0])

    def _packed_estimates(self) -> Sequence[bytes]:
        reports = (self.misbehaviour() or self.trainer).reports(self.row[None])
        return [e.pack(rows[0]) for e, rows in zip(self.trainer.estimates, reports, strict=True)]
