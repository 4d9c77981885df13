"""Tells the operator what changes and what is wrong: in the status, and sparingly in the log."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from gossip_learning.peer.network.udp import Endpoint
from gossip_learning.protocol.counters import FAULTY
from gossip_learning.protocol.errors import Reason, printable
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.optimiser.schedule import FEWEST_RECORDS
from gossip_learning.protocol.overlay.neighbours import Neighbours
from gossip_learning.protocol.overlay.tempo import MAX_RATIO
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address


def _as_one_safe_line(record: logging.LogRecord) -> bool:
    """A message may name a file or a task, and so hold any character."""
    record.msg, record.args = printable(record.getMessage()), None
    return True


log = logging.getLogger("gossip_learning")
log.addFilter(_as_one_safe_line)

QUIET_SECONDS = 60.0
# The log names at most this many senders of refused models in each QUIET_SECONDS.
MAX_NAMED = 8
# A peer that has never been answered says so sooner than one that lost contact.
LONELY_CYCLES = 10

_ADVICE = {
    Reason.WRONG_KEY: "the sender uses a key that this peer lacks, or only one of them has a key",
    Reason.WRONG_TASK: "the sender runs another task; give every peer the same task file",
    Reason.WRONG_MODEL: "the sender's model differs in code or size; give all the same plug-in",
    Reason.OLDER_VERSION: "the sender runs an older wire format; all peers upgrade together",
    Reason.NEWER_VERSION: "the sender runs a newer wire format; upgrade this peer",
    Reason.JUNK: "it is not gossip, or it came through a fault proxy that --via does not name",
    Reason.MALFORMED: "the sender is faulty",
    Reason.STALE: "it is a replay or very late, or the sender's clock is behind and will catch up",
    Reason.FLOODING: "the sender is faulty, has stalled, or has under a tenth of this --period",
    Reason.NOT_A_NEIGHBOUR: "with --neighbours-only, two peers must each --join the other",
    Reason.IMPLAUSIBLE: "its model is unlike the swarm's; a sender that is named often is faulty",
}
_SHARING = {
    "waiting": f"no step is shared until the swarm has about {FEWEST_RECORDS} records to hide one",
    "learning": "this peer's steps are part of the swarm's model",
    "resting": "the swarm's model has settled, and new or changed records will wake it",
}
# Rejections that a peer's own lateness can cause, and so are not blamed on the sender.
_OF_LATENESS = (Reason.STALE, Reason.FLOODING, Reason.IMPLAUSIBLE)
_RECOVERED = {"late": "this peer keeps up again", "period": "this peer's period suits the others'"}


class Diagnosis(NamedTuple):
    # None while nothing arrives, or before anything has.
    reachable: bool | None
    problem: str | None


class Warnings:
    """At most one a minute for each topic."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}

    def warn(self, topic: str, message: str) -> None:
        if self._is_due(topic):
            log.warning("%s", message)

    def _is_due(self, topic: str) -> bool:
        if time.monotonic() < self._quiet_until.get(topic, 0.0):
            return False
        self._quiet_until[topic] = time.monotonic() + QUIET_SECONDS
        return True


class Monitor(Warnings):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._node = endpoint.node
        self._named: set[Address] = set()
        self._trouble = self._sharing = self._misfit = ""
        self._connected = self._trained = False
        self._send_errors = self._diverged = 0
        self._failure: tuple[str | None, float] = (None, 0.0)

    @property
    def learner_failure(self) -> str | None:
        """What has gone wrong in the learner within the last minute."""
        failure, when = self._failure
        is_recent = time.monotonic() - when < QUIET_SECONDS
        return self._node.compiled.learner.failure or (failure if is_recent else None)

    def on_reject(self, reason: Reason, source: Address) -> None:
        if self._is_to_be_named(source) if reason in FAULTY else self._is_due(reason):
            advice, endpoint = _ADVICE.get(reason), self._endpoint
            if reason in _OF_LATENESS and (endpoint.is_late or endpoint.has_just_stalled):
                advice = _overload(self._node)
            what = "refused a model" if reason in FAULTY else "dropped a datagram"
            sender = address.show(source) if source else "nowhere"
            line = f"{what} from {sender} ({reason}, {self._node.counters.rejected[reason]} so far)"
            log.warning("%s", f"{line}: {advice}" if advice else line)
            if reason is Reason.WRONG_MODEL:
                self._failure = f"{what} from {sender}: {advice}", time.monotonic()

    def check(self, misfit: str | None) -> None:
        if misfit and misfit != self._misfit and self._is_due("misfit"):
            self._misfit = misfit
            log.warning("%s; `gossip-peer check TASK --file SAMPLE` suggests a remedy", misfit)
        node, known = self._node, len(self._node.overlay.peers())
        connected = node.counters.received > 0 and not node.overlay.is_alone
        if connected and not self._connected:
            log.info("joined the swarm; peers in view: %d", known)
        elif self._connected and not connected:
            log.warning("lost contact with all peers; still trying")
        self._connected = connected
        is_late = self._endpoint.is_late
        reachable, problem = diagnose(node, self._endpoint.is_local, is_late)
        trouble = f"{reachable} {reachable is False and node.overlay.reach.is_stale}"
        if is_late or node.overlay.tempo.is_out_of_step:
            trouble = "late" if is_late else "period"
        if problem and trouble != self._trouble and self._is_due(trouble):
            self._trouble = trouble
            log.warning("%s", problem)
        elif reachable and not problem and self._trouble:
            log.info("%s", _RECOVERED.get(self._trouble, "other peers reach this one"))
            self._trouble = ""
        self._check_model()
        if self._endpoint.send_errors > self._send_errors:
            self._send_errors = self._endpoint.send_errors
            cause = self._endpoint.last_send_error or "the proxy's address is not known"
            self.warn("send", f"{self._send_errors} datagrams could not be sent: {cause}")
        self._check_learner()

    def _check_model(self) -> None:
        trainer = self._node.trainer
        if not self._trained and (age := trainer.predictor().age):
            self._trained = True
            log.info("ready to predict; model age: %d", age)
        if trainer.sharing != self._sharing and trainer.layout.learner.is_model:
            self._sharing = trainer.sharing
            log.info("sharing: %s; %s", self._sharing, _SHARING[self._sharing])

    def _check_learner(self) -> None:
        learner, diverged = self._node.compiled.learner, self._node.trainer.diverged
        failure = learner.failure and f"{learner.failure}; that step was skipped"
        if not failure and diverged > self._diverged:
            advice = f"lower the step of the learner {learner.name!r}, or use auto"
            failure = f"updates overflow or give NaN, and are skipped; {advice}"
        if failure:
            self.warn("learner", failure)
            self._failure = failure, time.monotonic()
        learner.failure, self._diverged = None, diverged

    def _is_to_be_named(self, source: Address) -> bool:
        """Each sender is named once a minute, so that an honest outlier hides no faulty peer."""
        if self._is_due("names"):
            self._named.clear()
        if source in self._named or len(self._named) == MAX_NAMED:
            return False
        self._named.add(source)
        return True


def diagnose(node: Node, is_local: Callable[[Address], bool], is_late: bool = False) -> Diagnosis:
    """`is_local` tells whether an address is that of the node's own socket.

    A peer whose loop `is_late` loses datagrams and misjudges silence, so it blames nobody else.
    """
    reachable, problem = _of_the_network(node, is_local)
    if is_late:
        problem = _overload(node)
    elif node.overlay.tempo.is_out_of_step:
        usual = node.period / node.overlay.tempo.usual_speed
        problem = (
            f"this peer's period is {node.period:g} s and most others' is {usual:.3g} s; to learn "
            f"with them as an equal, give a --period within {MAX_RATIO} times theirs"
        )
    return Diagnosis(reachable, problem)


def _overload(node: Node) -> str:
    return (
        f"this peer cannot keep up with its period of {node.period:g} s, as its machine is "
        "overloaded or it was stalled; give a longer --period, or run less on this machine"
    )


def _of_the_network(node: Node, is_local: Callable[[Address], bool]) -> Diagnosis:
    reach, counters = node.overlay.reach, node.counters
    if not counters.received:
        if not counters.sent or counters.cycle <= LONELY_CYCLES:
            return Diagnosis(None, None)
        seeds = "--join or --discover"
        if isinstance(node.overlay, Neighbours):
            seeds = "--join, both here and at each neighbour"
        task = "the task, the plug-in's code" if node.compiled.code else "the task"
        causes = f"{seeds}, the key, {task}, and that no firewall blocks inbound UDP"
        return Diagnosis(None, f"no peer has answered yet; check {causes}")
    if reach.hears_nothing:
        return Diagnosis(
            None,
            "nothing arrives any more, so this peer has stopped sending its model; "
            "the others are down, overloaded or cut off, or a firewall blocks inbound UDP",
        )
    if not node.overlay.is_hidden:
        return Diagnosis(True, None)
    outcome = "it learns from replies to its own datagrams"
    if reach.is_stale:
        outcome = "it learns nothing, as those that reply are overloaded"
    return Diagnosis(False, f"others cannot reach this peer: {_cause(node, is_local)}; {outcome}")


def _cause(node: Node, is_local: Callable[[Address], bool]) -> str:
    advertised, seen = node.overlay.advertised, node.overlay.seen_as
    if advertised and advertised != seen:
        origin = f" (its datagrams come from {address.show(seen)})" if seen else ""
        return f"--advertise {address.show(advertised)} is probably wrong or blocked{origin}"
    if seen and not is_local(seen):
        return f"it is probably behind a NAT, as they see it at {address.show(seen)}"
    return (
        "a firewall probably lets in only replies, or the others cannot keep up with its --period"
    )
