"""What is checked on all hosts at once, and the errors that name each one at fault."""

import asyncio
import sys
from collections import Counter, defaultdict
from collections.abc import Awaitable, Collection, Mapping
from importlib.metadata import version
from typing import NamedTuple, TypeVar

from gossip_learning.protocol.errors import InputError, listing
from gossip_learning.testbed.swarm.imports import source_digest

T = TypeVar("T")

INSTALL = "install there what you have here, with the extra: gossip-learning[cluster]"


class Installation(NamedTuple):
    # These must be the same on every machine, since they exchange Python objects.
    release: str
    source: str
    dask: str
    # These may differ.
    numpy: str
    python: str


async def installation() -> Installation:
    ours, dask, numpy = map(version, ("gossip-learning", "distributed", "numpy"))
    return Installation(ours, source_digest(), dask, numpy, sys.executable)


async def require_the_same(theirs: Installation) -> None:
    ours, advice = await installation(), INSTALL
    if theirs.release != ours.release:
        found = f"version {theirs.release} of gossip-learning, and this machine {ours.release}"
    elif theirs.source != ours.source:
        found = f"another version of gossip-learning, also numbered {ours.release}"
    elif theirs.dask != ours.dask:
        found = f"version {theirs.dask} of Dask, and this machine {ours.dask}"
        advice = f"there, pip install distributed=={ours.dask}"
    else:
        return
    raise InputError(f"it has {found} (its Python is {theirs.python})", advice)


def unusable(cause: object) -> InputError:
    """For a machine that could not even describe its installation."""
    return InputError(
        f"its gossip-learning is missing, is another version, or lacks a library ({cause})", INSTALL
    )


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
    ranked = sorted(pairs, key=lambda pair: -max(counts[host] for host in pair))
    return InputError(
        "UDP is blocked " + listing(f"from {sender} to {receiver}" for sender, receiver in ranked),
        "each peer takes a free port, so let all UDP between the hosts through their firewalls",
    )
