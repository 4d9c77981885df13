"""The settings of one experiment, the same for real sockets and for the simulator."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from gossip_learning.peer.options import NO_FLAG, flag, flags, number, parts
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.per_peer import Flags
from gossip_learning.protocol.task.limits import MAX_EPSILON, MAX_PERIOD, MIN_EPSILON, MIN_PERIOD
from gossip_learning.testbed.experiment.churn import Churn, Trace
from gossip_learning.testbed.experiment.faults import MAX_DELAY, Corrupt, Drop, Duplicate, Faults
from gossip_learning.testbed.experiment.topology import Topology

Engine: TypeAlias = Literal["arrays", "nodes"]
Kind: TypeAlias = Literal[
    "noise",
    "negated",
    "boosted",
    "scaling",
    "frozen",
    "flood",
    "labels",
    "colluding",
    "disguised",
    "boasting",
]
KINDS = ", ".join(get_args(Kind))

SAMPLED_PEERS = 100
# Enough for most tables, even if half of the datagrams are lost.
CYCLES = 200
# The curve has a point at these cycles, and so many cycles after each event.
ROUND_CYCLES = {1, 2, 3, 5} | {start * 10**n for start in (10, 15, 20, 30, 50) for n in range(9)}
AFTER_EVENTS = (0, 1, 10, 20, 30, 50, 100, 200)


class Growth(NamedTuple):
    """The `first` peers run alone for `cycle` cycles. Then the rest join through peer 0."""

    first: PositiveInt
    cycle: PositiveInt

    def __str__(self) -> str:
        return f"{self.first}:{self.cycle}"


class Faulty(NamedTuple):
    """This share of the peers misbehaves."""

    share: Annotated[float, Field(ge=0, le=1)]
    kind: Kind

    def __str__(self) -> str:
        return f"{self.share}:{self.kind}"


def _ends(text: str) -> tuple[float, float]:
    """One number stands for both."""
    low, _, high = text.partition(":")
    if float(low) > float(high or low):
        raise ValueError
    return float(low), float(high or low)


Span = tuple[NonNegativeFloat, NonNegativeFloat]
Delay = Annotated[Span, *parts("Uniform, in periods.", "LOW:HIGH", "with 0 <= LOW <= HIGH", _ends)]
FaultyShare = Annotated[
    Faulty,
    *parts(
        f"That share of peers misbehaves: {KINDS}.",
        "SHARE:KIND",
        f"with a share from 0 to 1; the kinds are {KINDS}",
    ),
]
FaultyFrom = Annotated[int | None, *number("The cycle until which the --faulty are honest.", 0)]
Period = Annotated[float, *number("Seconds between a peer's messages.", MIN_PERIOD, MAX_PERIOD)]
Bootstrap = Annotated[
    Literal["random", "seed"], flag("Start with random views, or join through peer 0.")
]
Epsilon = Annotated[float, *number("Randomise each record, for privacy.", MIN_EPSILON, MAX_EPSILON)]


@flags("Experiment")
@dataclass(frozen=True)
class Experiment:
    # None runs until stopped.
    cycles: Annotated[int | None, *number("How long it runs, in periods.", 1)] = CYCLES
    # None lets `run` choose what the machine can hold.
    period: Period | None = None
    drop: Drop = 0.0
    delay: Delay = (0.0, 0.0)
    duplicate: Duplicate = 0.0
    corrupt: Corrupt = 0.0
    partition: Annotated[
        tuple[NonNegativeInt, NonNegativeInt] | None,
        *parts("Cut the swarm in two between these cycles.", "FROM:TO", "two whole numbers"),
    ] = None
    bootstrap: Bootstrap = "random"
    grow: Annotated[
        Growth | None,
        *parts("FIRST peers start; the rest join after CYCLE.", "FIRST:CYCLE", "each 1 or more"),
    ] = None
    faulty: FaultyShare | None = None
    faulty_from: FaultyFrom = None
    unreachable: Annotated[
        float, *number("This share gets only replies, as behind a NAT.", 0, 1)
    ] = 0.0
    flip_labels_at: Annotated[int | None, *number("The cycle when every label changes.", 1)] = None
    epsilon: Epsilon | None = None
    # The rest is made of other options.
    churn: Annotated[Churn | Trace | None, NO_FLAG] = None
    # Fixed neighbours, in place of NewsCast.
    topology: Annotated[Topology | None, NO_FLAG] = None
    # Whether to look for the records in what the peers send. Only the simulator can.
    audit: Annotated[bool, NO_FLAG] = False
    # None is for peers that meet real ones: they draw fresh identities and unpredictable noise.
    seed: Annotated[int | None, NO_FLAG] = 0

    def check(self) -> None:
        """The events, against each other and against the length of the run."""
        grow, start, cycles = self.grow, self.faulty_from, self.cycles
        if self.partition and self.partition[0] >= self.partition[1]:
            raise InputError("--partition must end after it starts")
        if grow and cycles and grow.cycle > cycles:
            raise InputError(f"--grow waits for cycle {grow.cycle} of {cycles}; raise --cycles")
        if start is not None and not self.faulty:
            raise InputError("--faulty-from needs --faulty")
        if start and cycles and start >= cycles:
            raise InputError(f"--faulty-from waits for cycle {start} of {cycles}; raise --cycles")

    def faults(self, period: float) -> Faults:
        delay = (self.delay[0] * period, self.delay[1] * period)
        if delay[1] > MAX_DELAY:
            raise InputError(f"the delay is over {MAX_DELAY} seconds; shorten it or the period")
        return Faults(drop=self.drop, delay=delay, duplicate=self.duplicate, corrupt=self.corrupt)

    @property
    def has_faults(self) -> bool:
        return any((self.drop, self.delay[1], self.duplicate, self.corrupt, self.partition))

    @property
    def has_absences(self) -> bool:
        return bool(self.churn or self.grow)

    @property
    def panel_size(self) -> int:
        """How many of a process's peers need a model cache, so that enough of those are online."""
        return math.ceil(SAMPLED_PEERS * max(2, 1.25 / self.churn.online if self.churn else 0))

    def doubts(self, peers: int) -> list[str]:
        """Warnings about a topology or a trace that the user may not have meant."""
        of_trace = self.churn.doubts(peers, self.cycles) if isinstance(self.churn, Trace) else []
        warning = self.topology and self.topology.warning
        return [warning, *of_trace] if warning else of_trace

    def is_waiting(self, cycle: float) -> bool:
        """Whether the first peers are still alone. They are, when that cycle is measured."""
        return self.grow is not None and cycle <= self.grow.cycle

    def acquainted(self, peers: int) -> int:
        """The peers below this number start with random views. The rest know only peer 0."""
        return 0 if self.bootstrap == "seed" else self.grow.first if self.grow else peers

    def attendance(self, numbers: range) -> Callable[[float], Flags]:
        """Gives those of these peers that are online at a time, in periods."""
        everyone = np.full(len(numbers), True)
        founders = np.asarray(numbers) < (self.grow.first if self.grow else 0)
        generator = self.generator(f"churn {numbers[0]}")
        presence = self.churn and self.churn.presence(numbers, generator)

        def online(time: float) -> Flags:
            # Slow peers finish their last cycle late. One that came then could reach nobody.
            present = presence.online(min(time, self.cycles or time)) if presence else everyone
            return present & founders if self.is_waiting(time) else present

        return online

    def faulty_peers(self, peers: int) -> Flags:
        return self._chosen("faulty", self.faulty.share if self.faulty else 0.0, peers)

    def unreachable_peers(self, peers: int) -> Flags:
        return self._chosen("unreachable", self.unreachable, peers)

    def is_checkpoint(self, cycle: int) -> bool:
        changes = self.flip_labels_at, self.faulty_from, self.grow and self.grow.cycle
        events = [*filter(None, changes), *(self.partition or ())]
        is_due = cycle == self.cycles if self.cycles else cycle % 100 == 0
        return is_due or cycle in ROUND_CYCLES or any(cycle - n in events for n in AFTER_EVENTS)

    def is_flipped(self, cycle: int) -> bool:
        """The measurement at the cycle of the flip is the last one with the old labels."""
        return self.flip_labels_at is not None and cycle > self.flip_labels_at

    def separates(self, sender: Any, receiver: Any, cycle: Any) -> Any:
        """Whether the partition lies between two peers. Takes numbers, or arrays of them."""
        start, end = self.partition or (0, 0)
        is_across = self.in_first_half(sender) != self.in_first_half(receiver)
        return (start <= cycle) & (cycle < end) & is_across

    def in_first_half(self, peer: Any) -> Any:
        """Every other peer; but in a topology, where that would cut most edges, the lower half."""
        return 2 * peer < self.topology.peers if self.topology else peer % 2 == 0

    def rng(self, purpose: str) -> random.Random:
        return random.Random(None if self.seed is None else f"{purpose} {self.seed}")

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.rng(purpose).getrandbits(128))

    def _chosen(self, part: str, share: float, peers: int) -> Flags:
        """At least one peer, and peer 0 only if all are chosen. Every process chooses the same."""
        chosen = np.full(peers, False)
        if share:
            others = random.Random(f"{part} {self.seed}").sample(range(1, peers), peers - 1)
            chosen[[*others, 0][: max(round(share * peers), 1)]] = True
        return chosen
