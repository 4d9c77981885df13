"""When each peer is online: by random spells, or as a file says. Times are in periods."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.readers.hints import Expected
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.table import Table, resolve

MIN_ONLINE = 0.001
TRACE_COLUMNS = ("peer", "from", "to")


@dataclass(frozen=True)
class Churn:
    """Lognormal online spells, and offline ones of the length that leaves this share `online`."""

    median: float = 50.0
    sigma: float = 1.0
    online: float = 0.9

    def presence(self, numbers: range, generator: np.random.Generator) -> "Presence":
        return Presence(self, len(numbers), generator)


class Presence:
    """Some peers' comings and goings. Time never goes back."""

    def __init__(self, churn: Churn, peers: int, generator: np.random.Generator) -> None:
        self._churn, self._generator = churn, generator
        self._online = generator.random(peers) < churn.online
        # Start in the steady state: an instant falls in long spells more often than in short ones,
        # which for a lognormal multiplies the median by exp(sigma^2).
        spells = self._spells(self._online) * math.exp(churn.sigma**2)
        self._until = generator.random(peers) * spells
        self._next_change = self._until.min()

    def online(self, time: float) -> Flags:
        while time >= self._next_change:
            changing = np.flatnonzero(self._until <= time)
            self._online[changing] ^= True
            self._until[changing] += self._spells(self._online[changing])
            self._next_change = self._until.min()
        return self._online

    def _spells(self, online: Flags) -> Floats:
        churn = self._churn
        lengths = self._generator.lognormal(math.log(churn.median), churn.sigma, len(online))
        return np.where(online, lengths, lengths * (1 - churn.online) / churn.online)


@dataclass(frozen=True, eq=False)
class Trace:
    """Spells, each with its peer. A peer is online after a spell's start, and still at its end."""

    peers: Indices
    starts: Floats
    ends: Floats

    @property
    def online(self) -> float:
        """Roughly the share of its peers that are online at a time."""
        whole = len(np.unique(self.peers)) * max(self.ends.max(), 1)
        return max(float(np.sum(self.ends - self.starts) / whole), MIN_ONLINE)

    def presence(self, numbers: range, generator: np.random.Generator) -> "Replay":
        return Replay(self, numbers)

    def doubts(self, peers: int, cycles: int | None) -> list[str]:
        found = []
        if absent := peers - len(np.unique(self.peers)):
            found.append(f"{absent} of the {peers} peers are not in the trace, so never online")
        if cycles and (end := self.ends.max()) < cycles:
            found.append(f"the trace ends at cycle {end:g} of {cycles}; then no peer is online")
        if cycles and (start := self.starts.min()) >= cycles:
            found.append(f"the trace begins at cycle {start:g}, after the run; is it in cycles?")
        return found


class Replay:
    def __init__(self, trace: Trace, numbers: range) -> None:
        ours = (numbers.start <= trace.peers) & (trace.peers < numbers.stop)
        times = np.concatenate([trace.starts[ours], trace.ends[ours]])
        order = times.argsort()
        self._times = times[order]
        self._peers = np.tile(trace.peers[ours] - numbers.start, 2)[order]
        self._steps = np.repeat([1, -1], ours.sum())[order]
        # How many of the changes have happened, and how many spells each peer is then in.
        self._done, self._spells = 0, np.zeros(len(numbers), np.intp)
        self._online = self._spells > 0

    def online(self, time: float) -> Flags:
        done = int(self._times.searchsorted(time, "left" if time else "right"))
        if done != self._done:
            changes = slice(*sorted((self._done, done)))
            steps = self._steps[changes] * np.sign(done - self._done)
            np.add.at(self._spells, self._peers[changes], steps)
            self._done, self._online = done, self._spells > 0
        return self._online


def read_trace(path: Path, peers: int) -> Trace:
    table = read_table(path, expected=Expected(TRACE_COLUMNS, widths=[3], quoting=True))
    reader, columns = NumberReader(table), []
    for name in _columns(table):
        columns.append(reader.read(name).take(np.arange(len(table.lines))))
        if unit := reader.units[name]:
            raise InputError(f"{path}: column {quoted(name)} is in {quoted(unit)}, not in cycles")
    who, starts, ends = columns
    problems = {
        "a spell needs a number for each of peer, from and to": np.isnan(who + starts + ends),
        f"peers are numbered from 0 to {peers - 1} (see --peers)": ~np.isin(who, range(peers)),
        "a spell needs 0 <= from <= to": (starts < 0) | (ends < starts),
    }
    for problem, rows in problems.items():
        if rows.any():
            raise table.error(int(rows.argmax()), problem)
    return Trace(who.astype(np.intp), starts, ends)


def _columns(table: Table) -> list[str]:
    if not table.has_header and len(table.columns) == len(TRACE_COLUMNS):
        return table.names
    names = [name for column in TRACE_COLUMNS if (name := resolve(column, table.names))]
    if len(names) < len(TRACE_COLUMNS):
        raise InputError(
            f"{table.source}: a trace has the columns peer, from and to, "
            f"not {listing(map(quoted, table.names))}"
        )
    return names
