"""--peer-by: the column that says which site, such as a hospital or a phone, a row comes from."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from gossip_learning.protocol.errors import InputError, counted, quoted
from gossip_learning.protocol.per_peer import Indices
from gossip_learning.protocol.task.spellings import is_missing, loosely, spelling
from gossip_learning.readers.table import Table
from gossip_learning.readers.values import ValueReader
from gossip_learning.testbed.data.survey import Categories, Survey

# In place of a peer's number, for a test row that no peer owns.
NOBODY = -1


@dataclass(frozen=True)
class Sites:
    names: list[str]
    # For each row of the data, and of the test file or else the data again, its site's place.
    of_rows: Indices
    of_test_rows: Indices


def read_sites(survey: Survey, test: ValueReader | None) -> Sites:
    table, column, cells = survey.table, survey.name, _cells(survey)
    found = Categories(Counter(cells))
    is_merged = found.can_merge() and survey.stated is None
    names = found.merged(survey) if is_merged else found.values
    same = loosely if is_merged else spelling
    if not 1 < len(names) <= len(cells) / 2:
        raise InputError(
            f"--peer-by {quoted(column)} has {counted(len(names), 'different value')} in "
            f"{len(cells)} rows; it takes a column that puts the rows into two or more groups, "
            "so that a peer has some to learn from and some to be tested on. Without "
            "--peer-by, each row is a peer"
        )
    places = {same(name): place for place, name in enumerate(names)}

    def located(values: list[str]) -> Indices:
        known = {value: places.get(same(value), NOBODY) for value in set(values)}
        return np.array([known[value] for value in values], np.intp)

    of_rows = of_test = located(cells)
    if test:
        twin = Survey(test, _twin(test.table, table, column), survey.options)
        of_test = located(_cells(twin))
        if (of_test == NOBODY).all():
            raise InputError(
                f"no value of {quoted(column)} in {test.table.source} is in {table.source} too, "
                "so no peer would have test rows of its own"
            )
    return Sites([*map(spelling, names)], of_rows, of_test)


def _cells(survey: Survey) -> list[str]:
    plain = survey.reader.plain(survey.name)

    def spelt(cell: Any) -> str:
        return "" if is_missing(cell) and cell not in survey.kept else spelling(plain(cell))

    values = survey.reader.scalars(survey.name)
    names = [*map(spelt, values.different())]
    cells = [names[code] for code in values.codes.tolist()]
    if count := cells.count(""):
        raise survey.table.error(
            cells.index(""),
            f"--peer-by {quoted(survey.name)} has a missing value, so the row belongs to no peer "
            f"({counted(count, 'such row')} in all)",
            "fill it in or remove the row, or give a name such as NA to --not-missing",
        )
    return cells


def _twin(test: Table, table: Table, column: str) -> str:
    """The test file's name for that column."""
    if not test.has_header and len(test.columns) == len(table.columns):
        return test.names[table.names.index(column)]
    for name in sorted(test.names, key=column.__ne__):
        if loosely(name) == loosely(column):
            return name
    raise InputError(f"{test.source} needs the column {quoted(column)} too, for --peer-by")
