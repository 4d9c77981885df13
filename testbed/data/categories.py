"""The categories or classes that a column holds, with spellings of the same one put together."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

from gossip_learning.protocol.errors import listing, quoted
from gossip_learning.protocol.task.spellings import Scalar, as_number, is_missing, loosely, spelling
from gossip_learning.testbed.data.survey import Survey

# These say "no value" even among categories, so they need no note.
PLAINLY_MISSING = (None, "", "?")


def tally(survey: Survey, kept: Collection[str]) -> Counter[Any]:
    """How often each value occurs. `kept` are spellings that would otherwise be missing."""
    plain = survey.reader.plain(survey.name)
    counts: Counter[Any] = Counter()
    dropped = []
    for cell, count in survey.counts.items():
        if cell in kept or not is_missing(cell):
            counts[plain(cell)] += count
        elif cell not in PLAINLY_MISSING and isinstance(cell, str):
            dropped.append(cell)
    if dropped and not survey.is_numeric:
        survey.note(
            f"{listing(map(quoted, dropped))} read as missing; if it is a category, give "
            f"--not-missing {quoted(dropped[0])}"
        )
    return counts


def twins(counts: Counter[Any]) -> list[list[str]]:
    """Spellings that differ only in case, width or a final full stop, the best of each first."""
    spellings: Counter[str] = Counter()
    for cell, count in counts.items():
        spellings[spelling(cell)] += count
    groups: dict[str, list[str]] = {}
    for text in sorted(spellings, key=lambda text: (text.endswith("."), -spellings[text], text)):
        groups.setdefault(loosely(text), []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def count_if_merged(groups: list[list[str]], values: int) -> int:
    return values - sum(len(group) - 1 for group in groups)


def case_matters(groups: list[list[str]], values: int) -> bool:
    """As it does for single letters, and where nothing else tells the values apart."""
    letters = any(len(group[0]) == 1 and group[0].swapcase() in group for group in groups)
    return letters or count_if_merged(groups, values) < 2


def described(groups: list[list[str]]) -> str:
    pairs = listing((" and ".join(map(quoted, group[:3])) for group in groups), 3)
    return f"{pairs} differ only in case, width or a final full stop"


def merged(survey: Survey, values: list[Scalar], groups: list[list[str]]) -> list[Scalar]:
    survey.note(
        f"{described(groups)}, and are read as one; to keep them apart, give "
        f"--kind {quoted(survey.name + '=category')}",
        topic="spellings",
    )
    others = {text for group in groups for text in group[1:]}
    return [value for value in values if spelling(value) not in others]


def sorted_values(cells: Iterable[Any]) -> list[Scalar]:
    """Each distinct value once, numbers as numbers, in an order that no row order changes."""
    distinct = set(cells)
    if all(isinstance(cell, bool) for cell in distinct):
        return sorted(distinct)
    values: list[Scalar] = []
    for text in set(map(spelling, distinct)):
        number = as_number(text)
        if number is None or abs(number) > 1e15:
            values.append(text)
        else:
            exact = int(number) if number.is_integer() else number
            values.append(exact if spelling(exact) == text else text)
    return sorted(values, key=lambda value: (isinstance(value, str), value))
