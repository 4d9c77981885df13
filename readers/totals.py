"""Finds the rows that are sums of other rows, whatever they are called and wherever they stand.

A *link* says that a row sums the rows just before it. Its evidence is how unlikely that is by
chance, in bits. Links that follow each other, as subtotals do, pool their evidence. Reordering the
rows puts any other total after its parts.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.table import Table

# The bits that a total needs, and those that a column's sum needs to have a say.
ENOUGH, CHEAP = 16, 1.5
# Where totals sum less than half of the rows, one must be so many times a usual value.
LARGE = 3
MAX_COLUMNS, MAX_GROUPINGS, MAX_GROUPED_ROWS = 16, 4, 50_000
# A table has no total unless there is one among so many of its first, last or largest rows.
SCOUTS = 500


def leave_out_totals(table: Table, reader: NumberReader) -> bool:
    """Whether there were any. Among cases they must end the table, so that answers stay in step."""
    if table.hints.keep_totals or not table.may_have_totals or len(table.lines) < 3:
        return False
    names = [*dict.fromkeys(table.names[:20] + table.names[-8:])]
    columns = [each.values for each in map(reader.if_any, names) if each][-MAX_COLUMNS:]
    groupings = [*islice(_groupings(table, names), MAX_GROUPINGS)]
    is_kept = np.ones(len(table.lines), bool)
    while columns and len(found := _Search(columns, np.flatnonzero(is_kept)).totals(groupings)):
        is_kept[found] = False
    is_kept[: np.flatnonzero(is_kept)[-1]] |= table.expected.cases
    table.note_rows("left out as sums of other rows (see --keep-totals)", ~is_kept)
    if has_any := not is_kept.all():
        table.keep(is_kept.tolist())
    return has_any


def _groupings(table: Table, names: list[str]) -> Iterator[Indices]:
    """Each row's group, by a column whose values recur. "North total" is in the group "North"."""
    for name in names if len(table.lines) <= MAX_GROUPED_ROWS else ():
        counts = Counter(cells := [*map(str, table.columns[name])])
        groups = {cell: at for at, cell in enumerate(counts) if counts[cell] > 1}
        if len(groups) > 1 and len(counts) - len(groups) < 2 * len(groups) < len(cells):
            forms = ((c, c.partition(" ")[2], c.rpartition(" ")[0]) for c in cells)
            yield np.array([next((groups[f] for f in each if f in groups), -1) for each in forms])


class _Search:
    def __init__(self, columns: list[Floats], rows: Indices) -> None:
        self._columns, self._rows = columns, rows
        self._sample = sample = np.array([*self._in(rows[:: len(rows) // 2000 + 1])])
        self._digits = [*map(_last_digit, sample)]
        self._usual = [np.median(abs(each[each != 0])) if each.any() else np.inf for each in sample]
        # What the earlier columns leave open of each. If they fix it, its sum proves nothing.
        left = abs(np.diagonal(np.linalg.qr(sample.T, "r"))) / math.sqrt(sample.shape[1])
        self._open = np.pad(left, (0, len(columns) - len(left)))

    def totals(self, groupings: list[Indices]) -> Indices:
        """Those of the order that has the most evidence."""
        rows, size = self._rows, np.zeros(len(self._columns[0]))
        for values, usual in zip(self._in(rows), self._usual, strict=True):
            size[rows] += abs(values) / usual
        rising = rows[size[rows].argsort()]
        scouts = np.concatenate([rows[:SCOUTS], rows[-SCOUTS:], rising[-SCOUTS:]])
        grouped = (rising[each[rising].argsort(kind="stable")] for each in groupings)
        best = 0.0, rows[:0]
        for n, order in enumerate((rows, rows[::-1], rising, *grouped)):
            found = self._chains(order, np.flatnonzero(np.isin(order, scouts)), n > 1)
            if found[0] and len(rows) > 2 * SCOUTS:
                found = self._chains(order, np.arange(len(rows)), n > 1)
            best = found if found[0] > best[0] else best
        return best[1]

    def _in(self, order: Indices) -> Iterator[Floats]:
        for column in self._columns:
            yield np.where(np.isnan(values := column[order].astype(float)), 0, values)

    def _chains(self, order: Indices, places: Indices, is_sorted: bool) -> tuple[float, Indices]:
        """The likeliest links that end at these `places`: their bits to spare, and their totals."""
        starts, ends, bits, excess = self._weighed(order, *self._links(order, places))
        # To have found its length costs a link something, and so do a chain's start and its end.
        anywhere, is_last = math.log2(len(order)), ends >= len(order) - 2
        bits -= np.log2(ends - starts + 1) * (2 * ~is_last + is_sorted) - anywhere * is_last
        # A choice is its bits, its last link and the choice before. `best` has one for each number
        # of links seen, and `going` one for each place at which a chain could go on.
        best: list[Any] = [(0.0, -1, None)]
        going: dict[int, Any] = {0: (-ENOUGH - anywhere, -1, None)}
        links = zip(starts.tolist(), ends.tolist(), bits.tolist(), strict=True)
        for link, (start, end, own) in enumerate(links):
            earlier = best[ends.searchsorted(start)]
            ways = [(earlier[0] + own - ENOUGH - 2 * anywhere, link, earlier)]
            for gap in range(3):  # for totals of a higher level
                if before := going.get(start - gap):
                    ways.append((before[0] + own - 2 * gap, link, before))
            going[end + 1] = max(*ways, going.get(end + 1, ways[0]), key=lambda way: way[0])
            best.append(max(best[-1], going[end + 1], key=lambda way: way[0]))
        way, chosen = best[-1], []
        while way[2]:
            chosen.append(way[1])
            way = way[2]
        is_plain = 2 * (ends - starts)[chosen].sum() >= len(order) - len(chosen)
        return best[-1][0] * (is_plain or (excess[chosen] >= LARGE).any()), order[ends[chosen]]

    def _links(self, order: Indices, places: Indices) -> tuple[Indices, Indices]:
        """The totals' places and those of their first parts, where any one column adds up."""
        firsts, pairs = np.union1d(places + 1, [0, 1]), places[:0]
        for values, digit in zip(self._in(order), self._digits, strict=True):
            sums = np.append(0, values.cumsum())
            ranked, wanted = (
                firsts[sums[firsts].argsort(kind="stable")],
                sums[places] - values[places],
            )
            at = sums[ranked].searchsorted(wanted - digit / 2)
            for starts in (0 * places, ranked[at - 1], ranked[at % len(ranked)]):
                is_near = (sums[starts] - wanted) ** 2 <= digit**2 * (places - starts)
                pairs = np.append(
                    pairs, (places * len(order) + starts)[is_near & (starts < places)]
                )
        return np.divmod(np.unique(pairs), len(order))

    def _weighed(self, order: Indices, ends: Indices, starts: Indices) -> list[Any]:
        """The likely links, with their bits and with how many times a usual value they are."""
        bits, agreed, filled, excess = np.zeros((4, len(ends)))
        for n, (values, digit) in enumerate(zip(self._in(order), self._digits, strict=True)):
            sums, counts = (np.append(0, each.cumsum()) for each in (values, values != 0))
            total, parts = abs(values[ends]), counts[ends] - counts[starts]
            miss = abs(sums[ends] - sums[starts] - values[ends])
            agrees = (miss <= digit * np.sqrt(parts)) & (total > 0)
            # A multiple of its last part is hit more easily, and so is a value that recurs.
            pair = np.array([total, values[counts.searchsorted(counts[ends]) - 1]]) / digit
            step = digit * np.gcd(*pair.clip(-1e18, 1e18).round().astype(np.int64)) + 4 * miss
            reach, known = (
                np.minimum(total, 3 * parts**0.5 * self._open[n]),
                np.sort(abs(self._sample[n])),
            )
            again = (known.searchsorted(total, "right") - known.searchsorted(total) - 1) / len(
                known
            )
            own = -np.log2(np.maximum((step + digit / 1e6) / (reach + digit), again)) - CHEAP
            has_say = agrees & (parts > 1) & (own > 0)
            excess = np.maximum(excess, has_say * np.minimum(total / self._usual[n], parts))
            bits, agreed, filled = bits + own * has_say, agreed + agrees, filled + (total > 0)
        # Some columns may hold means or years, and chance can choose which.
        ways = [*map(math.comb, filled.astype(int).tolist(), agreed.astype(int).tolist())]
        bits += 2 * np.log2(np.maximum(excess, 1)) - np.log2(ways)
        is_copy = (agreed == filled) & (filled > 0) & (ends == starts + 1)
        return [each[(bits > 0) | is_copy] for each in (starts, ends, bits, excess)]


def _last_digit(values: Floats) -> float:
    """The size of the last digit that the values were written with."""
    least = max(abs(values).max() * 1e-12, 1e-100)
    sizes = (10.0**power for power in range(6, -9, -1))
    fitting = (s for s in sizes if abs(values - (values / s).round() * s).max() <= least)
    return float(max(next(fitting, 0), 10 * least))
