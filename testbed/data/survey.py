"""What is known of one column's values, each fact worked out when it is first asked for."""

from collections import Counter
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.task.spellings import is_missing
from gossip_learning.readers.cells import any_quantity
from gossip_learning.readers.numbers import Numbers
from gossip_learning.readers.table import BATCH_ROWS
from gossip_learning.readers.values import ValueReader

# With fewer numbers than this share of its values, a column is plainly one of words.
MIN_NUMERIC = 0.2
MAX_COUNTED = 20_000


class Survey:
    def __init__(self, reader: ValueReader, name: str) -> None:
        self.reader, self.table, self.name = reader, reader.table, name
        self.column = self.table.columns[name]
        self.sample = self.column.sample
        self.declared = self.table.declared.get(name)

    def note(self, remark: str, topic: str = "") -> None:
        self.table.note(self.name, remark, topic)

    @cached_property
    def numbers(self) -> Numbers | None:
        numeric = sum(
            bool(any_quantity(cell)) and not isinstance(cell, bool) for cell in self.sample
        )
        if not numeric or numeric < MIN_NUMERIC * len(self.sample):
            return None
        numbers = self.reader.numbers.peek(self.name)
        if not numbers.is_varied():  # among a few levels, "5+" is a category like the others
            numbers.strays = numbers.strays + numbers.bounds
        return numbers

    @property
    def levels(self) -> Floats:
        return self.numbers.levels if self.numbers else np.empty(0)

    @property
    def is_whole(self) -> bool:
        return bool((self.levels == self.levels.round()).all())

    @property
    def is_numeric(self) -> bool:
        """One number beside a mark is a category, as a tick is beside a dash."""
        numbers = self.numbers
        return bool(numbers and not numbers.strays and len(self.levels) > bool(numbers.odd))

    @cached_property
    def counts(self) -> Counter[Any]:
        """Of every cell, even a missing one, as far as there are not too many different ones."""
        counts: Counter[Any] = Counter()
        cells = self.reader.scalars(self.name)
        while len(counts) <= MAX_COUNTED and (batch := list(islice(cells, BATCH_ROWS))):
            counts.update(batch)
        return counts

    @cached_property
    def variety(self) -> tuple[int, int]:
        """How many different values it has, in how many rows."""
        cells = (cell for cell in self.reader.scalars(self.name) if not is_missing(cell))
        hashes = np.fromiter(map(hash, map(str, cells)), np.int64)
        hashes.sort()
        return int(np.count_nonzero(hashes[1:] != hashes[:-1])) + bool(len(hashes)), len(hashes)
