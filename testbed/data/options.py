"""The user's choices about a data file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeAlias

from gossip_learning.readers.hints import Hints


class Dirichlet(NamedTuple):
    """The smaller `alpha` is, the fewer peers share each class."""

    alpha: float

    def __str__(self) -> str:
        return f"dirichlet:{self.alpha:g}"


PlainDeal: TypeAlias = Literal["even", "by-label", "zipf", "one-rich"]
Deal: TypeAlias = PlainDeal | Dirichlet


class InMemory:
    """A data frame or a pair of arrays. It equals only itself, which neither of those does."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __str__(self) -> str:
        return "data in memory"


@dataclass(frozen=True)
class DataOptions:
    data: str | InMemory
    test: Path | InMemory | None = None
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
    # The column that has a value for each peer.
    peer_by: str | None = None
    top_features: int | None = None
    buckets: int | None = None
    seed: int = 0
    # Whether the task must state a range for every number, as --epsilon needs.
    ranges: bool = False
    hints: Hints = field(default_factory=Hints)

    def for_reading(self) -> Self:
        """Without the choices that apply only after the file is read."""
        dealt = replace(self, test_rows=None, peers=None, records_per_peer=1, deal=None, seed=0)
        return replace(dealt, top_features=None, ranges=False)
