"""The user's choices about a data file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from gossip_learning.readers.hints import Hints

Deal: TypeAlias = Literal["even", "by-label", "zipf", "one-rich"]


@dataclass(frozen=True)
class DataOptions:
    data: str
    test: Path | None = None
    # How many rows to hold out, where there is no test file.
    test_rows: int | None = None
    label: str | None = None
    ignore: tuple[str, ...] = ()
    # From a column's name or position to one of `kinds.KINDS`.
    kinds: Mapping[str, str] = field(default_factory=dict)
    # Spellings such as "NA" that are categories here.
    not_missing: tuple[str, ...] = ()
    peers: int | None = None
    records_per_peer: int = 1
    # Deals out every training row, in place of `records_per_peer` to each.
    deal: Deal | None = None
    top_features: int | None = None
    buckets: int | None = None
    seed: int = 0
    # Whether the task must state a range for every number, as --epsilon needs.
    ranges: bool = False
    hints: Hints = field(default_factory=Hints)
