"""The user's choices about a data file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Field, GetPydanticSchema

from gossip_learning.peer.options import NO_FLAG, NO_HINTS, Reading, flag, flags, number, parts
from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.task.schema import MAX_COLUMNS

MIN_ALPHA, MAX_ALPHA = 1e-6, 1e9


class Dirichlet(NamedTuple):
    """The smaller `alpha` is, the fewer peers share each class."""

    alpha: Annotated[float, Field(ge=MIN_ALPHA, le=MAX_ALPHA)]

    def __str__(self) -> str:
        return f"dirichlet:{self.alpha}".removesuffix(".0")


def _by_name(given: list[str] | Mapping[str, str]) -> Mapping[str, str]:
    if isinstance(given, Mapping):
        return given
    found: dict[str, str] = {}
    for text in given:
        name, equals, value = text.rpartition("=")
        if not equals or name in found:
            raise InputError(
                f"{quoted(text)} {'repeats a name' if equals else 'is not NAME=VALUE'}"
            )
        found[name] = value
    return found


PlainDeal: TypeAlias = Literal["even", "by-label", "zipf", "one-rich"]
DEALS = ", ".join(get_args(PlainDeal)) + " or dirichlet:ALPHA"
Deal: TypeAlias = Annotated[
    PlainDeal | Dirichlet,
    *parts(
        f"Deal all training rows out to --peers: {DEALS}.",
        "KIND",
        f"which is {DEALS} from {MIN_ALPHA:g} to {MAX_ALPHA:g}, such as dirichlet:0.5",
        lambda text: text.split(":")[1:] if text.startswith("dirichlet:") else text,
    ),
]
# For a flag that is repeated as NAME=VALUE. With `n_tokens=-1`, cyclopts lets it be.
Pairs = Annotated[Mapping[str, str], BeforeValidator(_by_name)]


class InMemory:
    """A data frame or a pair of arrays. It equals only itself, which neither of those does."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __str__(self) -> str:
        return "data in memory"


# On the command line, it can only be a path.
Table = Annotated[Path | InMemory, GetPydanticSchema(lambda _, schema_of: schema_of(Path))]


@flags("Data")
@dataclass(frozen=True)
class DataOptions:
    # The command's argument.
    data: Annotated[str | InMemory, NO_FLAG] = ""
    test: Annotated[Table | None, flag("Test rows; else a seeded tenth is held out.", "FILE")] = (
        None
    )
    test_rows: Annotated[int | None, *number("Hold out this many, not a tenth.", 1)] = None
    label: Annotated[str | None, flag("Name, or position from 1; default last.", "COLUMN")] = None
    ignore: Annotated[tuple[str, ...], flag("A column to leave out.", "COLUMN")] = ()
    kinds: Annotated[
        Pairs, flag("number, category, text or time.", "COLUMN=KIND", name="--kind", n_tokens=-1)
    ] = field(default_factory=dict)
    not_missing: Annotated[
        tuple[str, ...], flag("A category that looks missing, such as NA.", "TEXT")
    ] = ()
    peers: Annotated[int | None, *number("Default: one for each training row.", 1)] = None
    records_per_peer: Annotated[int, *number("How many rows each holds.", 1)] = 1
    deal: Deal | None = None
    peer_by: Annotated[str | None, flag("One peer for each value, with its rows.", "COLUMN")] = None
    top_features: Annotated[int | None, *number("Keep the best by correlation, offline.", 1)] = None
    buckets: Annotated[
        int | None, *number("Columns to hash text or sparse data into.", 1, MAX_COLUMNS)
    ] = None
    seed: Annotated[int, flag("Fixes the split, the peers and the faults.")] = 0
    # Whether the task must state a range for every number, as --epsilon needs.
    ranges: Annotated[bool, NO_FLAG] = False
    hints: Reading = NO_HINTS

    def for_reading(self) -> Self:
        """Without the choices that apply only after the file is read."""
        dealt = replace(self, test_rows=None, peers=None, records_per_peer=1, deal=None, seed=0)
        return replace(dealt, top_features=None)
