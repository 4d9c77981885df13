import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from gossip_learning.protocol.task.spellings import as_number
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.packed import MAX_SHARED, NumberValues
from gossip_learning.readers.table import BATCH_ROWS, Table

TEXTS = st.text("019.+-e_ \n\r\u0661", max_size=6) | st.sampled_from(["NA", "nan", "inf", "a"])
NUMBERS = st.integers(-(1 << 63), 1 << 63) | st.floats(allow_nan=False)
CELLS = TEXTS | st.none() | st.booleans() | NUMBERS | st.lists(st.none())


def table_of(cells):
    table = Table("t", Hints(decimal="point"))
    table.add_rows(["a"], enumerate([cell] for cell in cells))
    return table


@given(st.lists(CELLS | st.text(st.characters())))
def test_cells_come_out_as_they_went_in(cells):
    assert [*map(repr, table_of(cells).columns["a"])] == [*map(repr, cells)]


@given(st.lists(CELLS) | st.lists(st.integers(-9999, 9999).map(lambda n: f"{n / 100:g}")))
@example(["9" * 29, "9" * 31])
@example(["1e5", "-.5", "1-1"])
def test_a_plain_number_is_read_in_a_column_as_it_is_alone(cells):
    read = NumberReader(table_of(cells)).peek("a").values
    for cell, number in zip(cells, read, strict=True):
        assert as_number(cell) in (None, number)
        assert np.isnan(number) or abs(number) <= 1e30


def test_a_key_that_first_comes_late_is_missing_before():
    table = Table("t")
    table.add_objects(enumerate([{"a": 1}] * (BATCH_ROWS + 1) + [{"b": 2}]))
    assert [*table.columns["a"]] == [1] * (BATCH_ROWS + 1) + [None]
    assert [*table.columns["b"]] == [None] * (BATCH_ROWS + 1) + [2]


def test_long_columns_of_numbers_lose_no_digit():
    for last in (2.0, 0.1):
        values = NumberValues(np.array([1.0] * MAX_SHARED + [np.nan, last]))
        assert (values[0], values[MAX_SHARED], values[MAX_SHARED + 1]) == (1, None, last)
