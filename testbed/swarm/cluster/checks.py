"""Checks all hosts at once, and names each one that is at fault."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Awaitable, Collection, Mapping
from typing import TypeVar

from gossip_learning.protocol.errors import InputError

T = TypeVar("T")

MAX_NAMED = 5


async def on_each(steps: Mapping[str, Awaitable[T]]) -> list[T]:
    """Given each host's step, their results. One error tells of all that failed."""
    outcomes = await asyncio.gather(*steps.values(), return_exceptions=True)
    hosts_by_problem, results = defaultdict(list), []
    for name, outcome in zip(steps, outcomes, strict=True):
        if isinstance(outcome, InputError):
            hosts_by_problem[str(outcome)].append(name)
        elif isinstance(outcome, BaseException):
            raise outcome
        else:
            results.append(outcome)
    if hosts_by_problem:
        faults = (f"{', '.join(names)}: {problem}" for problem, names in hosts_by_problem.items())
        raise InputError(". ".join(faults))
    return results


def blocked_udp(pairs: Collection[tuple[str, str]]) -> InputError:
    """Given who could not reach whom. The host that is in most of those pairs comes first."""
    counts = Counter(host for pair in pairs for host in pair)
    worst = counts.most_common(1)[0][0]
    senders = [sender for sender, receiver in pairs if receiver == worst]
    receivers = [receiver for sender, receiver in pairs if sender == worst]
    ways = [f"to {worst} from {_some(senders)}"] * bool(senders)
    ways += [f"from {worst} to {_some(receivers)}"] * bool(receivers)
    if rest := len(pairs) - counts[worst]:
        ways.append(f"in {rest} more of the directions between hosts")
    return InputError(
        f"UDP is blocked {', and '.join(ways)}",
        "each peer takes a free port, so let all UDP between the hosts through their firewalls",
    )


def _some(names: list[str]) -> str:
    more = len(names) - MAX_NAMED
    return ", ".join(names[:MAX_NAMED]) + f" and {more} more" * (more > 0)
