"""Why a peer lags, or no models reach it by themselves, in words for its log and status."""

from collections.abc import Callable
from typing import NamedTuple

from gossip_learning.protocol.node import Node
from gossip_learning.protocol.overlay.neighbours import Neighbours
from gossip_learning.protocol.overlay.tempo import MAX_RATIO
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address

# A peer that has never been answered says so sooner than one that lost contact.
LONELY_CYCLES = 10


class Diagnosis(NamedTuple):
    # None while nothing arrives, or before anything has.
    reachable: bool | None
    problem: str | None


def diagnose(node: Node, is_local: Callable[[Address], bool], is_late: bool = False) -> Diagnosis:
    """`is_local` tells whether an address is that of the node's own socket.

    A peer whose loop `is_late` loses datagrams and misjudges silence, so it blames nobody else.
    """
    found = _of_the_network(node, is_local)
    if is_late:
        return found._replace(problem=overload(node))
    if node.overlay.tempo.is_out_of_step:
        return found._replace(problem=_out_of_step(node))
    return found


def overload(node: Node) -> str:
    return (
        f"this peer cannot keep up with its period of {node.period:g} s, as its machine is "
        "overloaded or it was stalled; give a longer --period, or run less on this machine"
    )


def _out_of_step(node: Node) -> str:
    usual = node.period / node.overlay.tempo.usual_speed
    return (
        f"this peer's period is {node.period:g} s and most others' is {usual:.3g} s; to learn with "
        f"them as an equal, give a --period within {MAX_RATIO} times theirs"
    )


def _of_the_network(node: Node, is_local: Callable[[Address], bool]) -> Diagnosis:
    reach, counters = node.overlay.reach, node.counters
    if not counters.received:
        if not counters.sent or counters.cycle <= LONELY_CYCLES:
            return Diagnosis(None, None)
        seeds = "--join or --discover"
        if isinstance(node.overlay, Neighbours):
            seeds = "--join, both here and at each neighbour"
        causes = f"{seeds}, the key, the task, and that no firewall blocks inbound UDP"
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
