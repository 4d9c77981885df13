"""Finds the rows that are sums of other rows, whatever they are called and wherever they stand.

A *link* says that a row sums the rows just before it. Its evidence is how unlikely that is by
chance, in bits. Links that follow each other, as subtotals do, are a *chain* and pool it.
Reordering the rows puts any other total after its parts.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from gossip_learning.protocol.per_peer import Flags, Floats, Indices
from gossip_learning.readers.cells import is_marker
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.quantities import COLON
from gossip_learning.readers.table import Table

# The bits that a chain needs. One that starts anywhere but at the top needs more.
ENOUGH = 16
# Where totals sum only a few of the rows, one must be so many times a usual value.
LARGE = 3
FIRST_COLUMNS, LAST_COLUMNS, MAX_GROUPINGS = 12, 6, 4
# With more rows, a sum must start at the top or after another, and groups are not tried.
LONG = 50_000
# A table has no total unless there is one among so many of its first, last or largest rows.
SCOUTS = 500
SAMPLE = 2000
# A few small numbers often add up, so a sum loses this many bits.
CHEAP = 1.5


class _Evidence(NamedTuple):
    is_filled: Flags
    adds_up: Flags
    bits: Floats
    # How many times a usual value the total is, as far as its parts explain that.
    size: Floats


class _Summand:
    """Where one column's values add up, and how unlikely that is by chance.

    An `order` lists rows, and a start or an end is a place in that list.
    """

    def __init__(self, column: Floats, rows: Indices) -> None:
        self._column = column
        self.sample = sample = self.values(rows[:: len(rows) // SAMPLE + 1])
        # The size of the last digit that the values were written with.
        least = max(abs(sample).max() * 1e-12, 1e-100)
        sizes = (10.0**power for power in range(6, -9, -1))
        fitting = (s for s in sizes if abs(sample - (sample / s).round() * s).max() <= least)
        self._digit = max(next(fitting, 0), 10 * least)
        self.usual = np.median(abs(sample[sample != 0])) + least if sample.any() else math.inf

    def values(self, order: Indices) -> Floats:
        return np.where(np.isnan(values := self._column[order].astype(float)), 0, values)

    def links(self, order: Indices, starts: Indices, ends: Indices) -> Indices:
        """Pairs of these, in which the value at the end is the sum of those from the start on."""
        values = self.values(order)
        sums, ends = np.append(0, values.cumsum()), ends[abs(values[ends]) > 2**CHEAP * self._digit]
        ranked = starts[sums[starts].argsort(kind="stable")]
        at = sums[ranked].searchsorted(sums[ends] - values[ends] - self._digit / 2)
        starts, ends = np.r_[0 * ends, ranked[at - 1], ranked[at % len(ranked)]], np.tile(ends, 3)
        miss = sums[ends] - sums[starts] - values[ends]
        return np.array([starts, ends])[:, miss**2 < self._digit**2 * (ends - starts)]

    def weigh(self, order: Indices, starts: Indices, ends: Indices, spread: float) -> _Evidence:
        """`spread` is what other columns leave open of it. If they fix it, it proves nothing."""
        values, digit, known = self.values(order), self._digit, np.sort(abs(self.sample))
        sums, counts = (np.append(0, each.cumsum()) for each in (values, values != 0))
        total, parts = abs(values[ends]), counts[ends] - counts[starts]
        miss = abs(sums[ends] - sums[starts] - values[ends])
        adds_up = (miss <= digit * np.sqrt(parts)) & (total > 0)  # but for rounding
        # A multiple of its last part is hit more easily, and so is a value that recurs.
        pair = np.array([total, values[counts.searchsorted(counts[ends]) - 1]]) / digit
        step = digit * np.gcd(*pair.clip(-1e18, 1e18).round().astype(np.int64)).clip(1) + 4 * miss
        again = known.searchsorted(total, "right") - known.searchsorted(total) - 2  # it, and a copy
        chance = step / (np.minimum(total, 3 * np.sqrt(parts) * spread) + digit)
        bits = -np.log2(np.maximum(chance, again / len(known))) - CHEAP
        has_say = adds_up & (parts > 1) & (bits > 0)
        size = np.maximum(has_say * np.minimum(total / self.usual, parts), 1)
        return _Evidence(total > 0, adds_up, has_say * bits + np.log2(size), size)


class _Totals(NamedTuple):
    # What their evidence has to spare. Zero if there are none.
    bits: float
    rows: Indices
    # How many columns add up in most of them.
    columns: float


_NONE = _Totals(0.0, np.empty(0, np.intp), 0)


def leave_out_totals(table: Table, reader: NumberReader) -> bool:
    """Whether there were any. Among cases they must end the table, so that answers stay in step."""
    if table.hints.totals == "keep" or not table.may_have_totals or len(table.lines) < 3:
        return False
    names = [*dict.fromkeys(table.names[:FIRST_COLUMNS] + table.names[-LAST_COLUMNS:])]
    numbers = {name: found for name in names if (found := reader.if_any(name))}
    columns = [found.values for found in numbers.values()]
    words = [name for name in names if name not in numbers or numbers[name].unit == COLON]
    groupings = [*islice(_groupings(table, names), MAX_GROUPINGS)] if columns else []
    is_kept = np.ones(len(table.lines), bool)
    while columns and (totals := _totals(columns, np.flatnonzero(is_kept), groupings)).bits:
        if is_kept.all() and not table.hints.totals and _may_be_records(table, words, totals):
            if table.expected.cases:
                return False
            problem = "this row and others are sums of other rows, but may be records all the same"
            raise table.error(totals.rows.min(), problem, "give --totals drop or --totals keep")
        is_kept[totals.rows] = False
    is_kept[: np.flatnonzero(is_kept)[-1]] |= table.expected.cases
    table.note_rows("left out as sums of other rows (see --totals)", ~is_kept)
    if has_any := not is_kept.all():
        table.keep(is_kept.tolist())
    return has_any


def _may_be_records(table: Table, words: list[str], totals: _Totals) -> bool:
    """As payments are: one column adds up, and they have words of their own besides a name."""

    def are_own(name: str) -> bool:
        """Not blank, nor the group's, which the row above or the row below would share."""
        values, last = table.columns[name].values, len(table.lines) - 1
        filled = [row for row in totals.rows.tolist() if not is_marker(values[row])]
        others = (
            sum(values[row] != values[min(max(row + step, 0), last)] for row in filled)
            for step in (-1, 1)
        )
        return 3 * min(others) > len(totals.rows)

    return totals.columns == 1 and len(totals.rows) > 1 and sum(map(are_own, words)) > 1


def _groupings(table: Table, names: list[str]) -> Iterator[Indices]:
    """Each row's group, by a column whose values recur. "North total" is in the group "North"."""
    for name in names if len(table.lines) <= LONG else ():
        counts = Counter(cells := [*map(str, table.columns[name])])
        groups = {cell: at for at, cell in enumerate(counts) if counts[cell] > 1}
        if len(groups) > 1 and len(counts) - len(groups) < 2 * len(groups) < len(cells):
            forms = ((c, c.partition(" ")[2], c.rpartition(" ")[0]) for c in cells)
            yield np.array([next((groups[f] for f in each if f in groups), -1) for each in forms])


def _totals(columns: list[Floats], rows: Indices, groupings: list[Indices]) -> _Totals:
    """Those of the order that has the most evidence."""
    summands = [_Summand(column, rows) for column in columns]
    sample = np.column_stack([each.sample for each in summands])
    spreads = abs(np.diagonal(np.linalg.qr(sample, "r"))) / math.sqrt(len(sample))
    search = partial(_search, summands, np.pad(spreads, (0, len(summands) - len(spreads))))
    rising = rows[np.argsort(sum(abs(each.values(rows)) / each.usual for each in summands))]
    scouts = np.concatenate([rows[:SCOUTS], rows[-SCOUTS:], rising[-SCOUTS:]])
    grouped = (rising[each[rising].argsort(kind="stable")] for each in groupings)
    best = _NONE
    for n, order in enumerate((rows, rows[::-1], rising, *grouped)):
        found = search(order, np.flatnonzero(np.isin(order, scouts)), n > 1)
        if found.bits and len(rows) > 2 * SCOUTS:
            found = search(order, np.arange(len(rows)), n > 1)
        best = found if found.bits > best.bits else best
    return best


def _search(
    summands: list[_Summand], spreads: Floats, order: Indices, places: Indices, is_sorted: bool
) -> _Totals:
    """Among the rows at these `places`."""
    count = len(order)
    firsts = np.union1d(places + 1, [0, 1]) if count > LONG else np.arange(count)
    links = np.hstack([each.links(order, firsts, places) for each in summands])
    ends, starts = np.divmod(np.unique(links[1] * count + links[0]), count)
    filled, agreed, bits, size = np.zeros((4, len(ends)))
    for summand, spread in zip(summands, spreads, strict=True):
        own = summand.weigh(order, starts, ends, spread)
        filled, agreed = filled + own.is_filled, agreed + own.adds_up
        bits, size = bits + own.bits, np.maximum(size, own.size)
    # Some columns may hold means or years, and chance could choose which.
    choices = [*map(math.comb, filled.astype(int).tolist(), agreed.astype(int).tolist())]
    bits, misses = bits + np.log2(size) - np.log2(choices), filled - agreed
    # It could choose a link's length too, unless that ends the table, but for a grand total.
    # And sorting puts the likeliest of a group's rows last.
    net = bits - np.log2(ends - starts + 1) * (2 * (ends < count - 2) + is_sorted)
    # A link without evidence may continue a chain, as the subtotal of a single row does.
    likely = np.flatnonzero(net > 0 if is_sorted else (bits > 0) | (misses == 0))
    # A row that the next one sums along with its parts is only another part.
    is_part = np.isin((ends + 1) * count + starts, (ends * count + starts)[misses == 0])
    likely = likely[~is_part[likely]]
    spare, chosen = _chains(starts[likely], ends[likely], net[likely], count)
    if not chosen:
        return _NONE
    # The same columns add up in every total, so a weak link that misses more is a chance one.
    chain = likely[chosen]
    usual = np.bincount(misses[chain].astype(int), net[chain].clip(0)).argmax()
    taken = chain[(misses[chain] <= usual) | (net[chain] > ENOUGH)]
    is_wide = 2 * (ends - starts + 1)[taken].sum() >= min(count, SCOUTS)
    if not (is_wide or (size[taken] >= LARGE).any()):
        return _NONE
    return _Totals(spare, order[ends[taken]], float(np.median(agreed[taken])))


def _chains(starts: Indices, ends: Indices, bits: Floats, count: int) -> tuple[float, list[int]]:
    """The choice of links with the most bits to spare. They come in the order of their ends."""
    # A choice is its bits, its last link and the choice before. `best` has one for each number of
    # links seen, and `going` one for each place at which a chain could go on.
    best: list[Any] = [(0.0, -1, None)]
    going: dict[int, Any] = {0: (-ENOUGH, -1, None)}
    for link, (start, end, own) in enumerate(zip(starts, ends, bits, strict=True)):
        earlier = best[ends.searchsorted(start)]
        ways = [(earlier[0] + own - ENOUGH - math.log2(4 * count), link, earlier)]
        for gap in range(3):  # for totals of a higher level
            if before := going.get(start - gap):
                ways.append((before[0] + own - 2 * gap, link, before))
        going[end + 1] = max(*ways, going.get(end + 1, ways[0]), key=itemgetter(0))
        best.append(max(going[end + 1], best[-1], key=itemgetter(0)))
    way, chosen = best[-1], []
    while way[2]:
        chosen.append(way[1])
        way = way[2]
    return best[-1][0], chosen
