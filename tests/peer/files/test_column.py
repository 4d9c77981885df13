import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from gossip_learning.peer.files.column import Column
from gossip_learning.peer.files.table import Table
from gossip_learning.protocol.task.spellings import as_number, is_missing

TEXTS = st.text("019.+-e_ \n\r\u0661", max_size=6) | st.sampled_from(["NA", "nan", "inf", "a"])
CELLS = TEXTS | st.none() | st.booleans() | st.integers() | st.floats() | st.lists(st.none())


@given(st.lists(CELLS))
@example(["9" * 29, "9" * 31, "0." + "1" * 400, "0." + "1" * 401, "1\n2", "1\n"])
def test_a_column_reads_each_cell_as_it_is_read_alone(cells):
    column = Column(cells)
    np.testing.assert_array_equal(column.numbers, np.array(list(map(as_number, cells)), float))
    assert column.filled() == [cell for cell in cells if not is_missing(cell)]
    assert column.words == [cell for cell in column.filled() if as_number(cell) is None]


def test_a_parsed_column_follows_changes_to_its_table():
    table = Table("CSV", ["a"], [["1,5"], ["-9"]], [1, 2])
    assert table.parsed("a").known_numbers().tolist() == [-9]
    table.respell("a", {"1,5": "1.5"})
    assert table.parsed("a").known_numbers().tolist() == [1.5, -9]
    table.mark_missing(["-9"])
    assert table.parsed("a").known_numbers().tolist() == [1.5]
