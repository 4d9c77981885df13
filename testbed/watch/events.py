"""What happened between two samples, in the short sentences that are marked on the curve."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, ValidationError

from gossip_learning.protocol.errors import counted
from gossip_learning.testbed.watch.peers import Caller, UnreachableError
from gossip_learning.testbed.watch.poll import Poll
from gossip_learning.testbed.watch.reading import Reading

MAX_NAMED = 8


class Membership:
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._peers: Mapping[str, Reading | None] = {}
        self._names: Mapping[str, str] = {}
        self._has_begun = False

    def events(self, peers: Mapping[str, Reading | None], names: Mapping[str, str]) -> list[str]:
        """A peer that is down has no reading. The first that answer are the swarm, and no news."""
        before = self._peers
        left = [self._names[url] for url in before if before[url] and not peers.get(url)]
        joined, restarted = [], []
        for url, now in peers.items():
            if now and (earlier := before.get(url)):
                restarted += [names[url]] * now.has_restarted_since(earlier)
            # One that ran all along, and was only found late, has not joined.
            elif now and self._has_begun and (url in before or self._is_new(now)):
                joined.append(names[url])
        self._peers, self._names = peers, names
        self._has_begun |= any(peers.values())
        changes = {"left": left, "joined": joined, "restarted": restarted}
        return [_sentence(verb, who) for verb, who in changes.items() if who]

    def _is_new(self, reading: Reading) -> bool:
        return reading.status.cycle * reading.status.period < reading.at - self._started


def _sentence(verb: str, names: list[str]) -> str:
    names = sorted(names, key=lambda name: (len(name), name))  # so that pi9 comes before pi10
    rest = f" and {len(names) - MAX_NAMED} more" * (len(names) > MAX_NAMED)
    return f"{counted(len(names), 'peer')} {verb}: {', '.join(names[:MAX_NAMED])}{rest}"


class _Change(BaseModel):
    time: float
    faults: dict[str, Any]


class _ProxyState(BaseModel):
    faults: dict[str, Any]
    changes: list[_Change]


class FaultLog:
    """Asks the proxy, so that it does not matter who made a change."""

    def __init__(self, caller: Caller, proxy_url: str | None) -> None:
        self._caller = caller
        self._urls = [f"{proxy_url}/v1/faults"] if proxy_url else []
        self._poll = Poll(self._ask, bool)
        self._last: _ProxyState | None = None

    async def events(self) -> list[str]:
        state = next(iter((await self._poll.answers(self._urls)).values()), None)
        last, self._last = self._last, state or self._last
        if not (last and state):
            return []
        new = [change.faults for change in state.changes if change not in last.changes]
        steps = pairwise([last.faults, *new, state.faults])
        return [sentence for step in steps for sentence in _differences(*step)]

    def close(self) -> None:
        self._poll.close()

    async def _ask(self, url: str) -> _ProxyState | None:
        with suppress(UnreachableError, ValidationError):
            return _ProxyState.model_validate(await self._caller.get(url))
        return None


def _differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    for name, value in after.items():
        if value != before.get(name, value):
            yield f"{name} {_spelled(name, before[name])} to {_spelled(name, value)}"


def _spelled(name: str, value: Any) -> str:
    match name, value:
        case "delay", [float() | int() as low, float() | int() as high]:
            return f"{low:g}:{high:g} s" if high else "0"
        case "partition", list():
            return counted(len(value), "listed group") if value else "none"
        case _, float():
            return f"{value:g}"
    return str(value)
