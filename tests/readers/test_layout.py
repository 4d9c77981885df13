"""Finding the table: its separator, its header and its rows."""

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.reading import read_table
from support.files import write

BODY = "1.5,40,no\n2.5,51,yes\n0.5,38,no\n3.5,62,yes\n4.5,33,no\n5.5,47,yes\n"
FIRST = ["1.5", "40", "no"]
NAMES = ["mass", "age", "ok"]
HEADER = "mass,age,ok\n"
INDEXED = "".join(f"{n},{line}\n" for n, line in enumerate(BODY.splitlines()))
# The text, the names (None if it has no header), its first row, and a part of a note.
TABLES = {
    "semicolon in every row": (HEADER + BODY.replace("o\n", "o;a\n").replace("s\n", "s;b\n"),
                               NAMES, ["1.5", "40", "no;a"], ""),
    "spaces, then a tab": (BODY.replace(",y", '\t"a y').replace(",n", '\t"a n').replace(",", "  ")
                           .replace("\n", '"\n'), None, ["1.5", "40", "a no"], ""),
    "tabs, some doubled": (BODY.replace(",", "\t").replace("\t51", "\t\t51"), None, FIRST, ""),
    "tabs around spaces": ("flat 1\t5\nflat 2\t6\nflat 2\t7\n", None, ["flat 1", "5"], ""),
    "lined up": ("town      age\nNew York  40\nOulu      51\n", ["town", "age"],
                 ["New York", "40"], ""),
    "numbered by pandas": (",0,1,2\n" + INDEXED, ["(row names)", "0", "1", "2"], ["0", *FIRST],
                           "line 1 numbers the columns"),
    "numbered, no index": ("0,1,ok\n" + BODY, ["0", "1", "ok"], FIRST, "--no-header"),
    "years": ("2019,2020,2021\n1,5,9\n2,6,8\n4,4,4\n", ["2019", "2020", "2021"], ["1", "5", "9"],
              "numbers the columns"),
    "a row that counts": ("0,1,no\n1,0,yes\n2,1,no\n3,1,no\n", None, ["0", "1", "no"], ""),
    "serial names above": (",X1,Y\n" + HEADER + BODY, NAMES, FIRST, "line 2 has the names"),
    "groups above": ("Body,,Result\n" + HEADER + BODY, NAMES, FIRST, "line 2 has the names"),
    "units below": (HEADER + "kg,years,\n" + BODY, NAMES, FIRST, "line 1 has the names"),
    "a wide title": ("Fruit, nuts, seeds, and more\n" + HEADER + BODY, NAMES, FIRST, "line 1"),
    "a title and no header": ("Orchard survey\n" + BODY, None, FIRST, "titles, comments or"),
    "a remark below": (HEADER + BODY + "Source: us\n", NAMES, FIRST, "totals: line 8"),
    "totals and a source": (HEADER + BODY + ",Total,3\nSource:,us,\n", NAMES, FIRST, "line 8, 9"),
    "a comment like a row": (HEADER + BODY + "# a, b, c\n" + BODY, NAMES, FIRST, "totals: line 8"),
    "mostly comments": ("# made by a program on a Monday in May\n" * 30 + HEADER + BODY, NAMES,
                        FIRST, "totals: line 1"),
    "tabs, a stray quote": ('1\t"so so\n2\tit is\n3\tit is\n', None, ["1", '"so so'], ""),
    "a rule": (HEADER + "---,---,---\n" + BODY, NAMES, FIRST, "totals: line 2"),
    "rows that end in ;": (BODY.replace("\n", ";\n"), None, FIRST, ""),
    "most rows short": (HEADER + BODY.replace(",no", "").replace("1,yes", "1"), NAMES,
                        ["1.5", "40", ""], "count as missing: line 2, 3, 4, 6"),
    "blank rows": (HEADER + ",,\n" + BODY, NAMES, FIRST, "any value are left out: line 2"),
}  # fmt: skip


@pytest.mark.parametrize("name", TABLES)
def test_the_table_is_found_and_each_guess_is_noted(tmp_path, name):
    text, names, first, note = TABLES[name]
    table = read_table(write(tmp_path, text))
    assert (table.names if table.has_header else None) == names
    assert [next(iter(column)) for column in table.columns.values()] == first
    assert note in "\n".join(table.notes) if note else not table.notes


@pytest.mark.parametrize("title", ["South", "North", "South,,", "Total,9,\n,,\nTable 2: south"])
@pytest.mark.parametrize("cases", [False, True])
def test_a_title_above_a_repeated_header_is_no_row(tmp_path, title, cases):
    text = "".join(f"{above}\n{HEADER}{BODY}" for above in ("North", title))
    table = read_table(write(tmp_path, text), expected=Expected(NAMES, cases=cases))
    assert [*table.columns["ok"]] == ["no", "yes"] * 6
    assert table.notes[0].startswith("left out as titles, comments or totals: line 1, ")


AMBIGUOUS = {
    "give --separator": ("a,b;c\nd,e;f\n", Hints(separator=";", header=False), 2),
    "not separated like the rows.*--skip-lines 1": ("m a ok\n" + BODY, Hints(skip_lines=1), 6),
    "line 1 has 2 values.*--skip-lines": ("Survey,2024\n" + BODY, Hints(skip_lines=1), 6),
    "names 4 columns.*--skip-lines": ("mass, kg,age,ok\n" + BODY, Hints(skip_lines=1), 6),
    "or line 2 is the header": (HEADER + "stone,winters,fine\n" + BODY, Hints(header=True), 6),
    "line 1 or line 2 is the header": (
        "a,b\ntbd,x\n" + "".join(f"{n},{chr(n + 65)}\n" for n in range(20)),
        Hints(header=True),
        21,
    ),
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_what_stays_ambiguous_is_refused_and_the_named_option_settles_it(tmp_path, message):
    text, hints, rows = AMBIGUOUS[message]
    with pytest.raises(InputError, match=message):
        read_table(write(tmp_path, text))
    assert len(read_table(write(tmp_path, text), hints).lines) == rows


def test_a_header_that_lacks_a_name_does_not_turn_measurements_into_row_names(tmp_path):
    with pytest.raises(InputError, match="line 2 has 3 values and the header has 2"):
        read_table(write(tmp_path, "mass,age\n" + BODY))


def test_a_separator_may_be_long_and_skipped_lines_keep_their_numbers(tmp_path):
    path = write(tmp_path, '"open\nwhatever\n' + (HEADER + BODY).replace(",", "::"))
    table = read_table(path, Hints(separator="::", skip_lines=2))
    assert (table.names, table.lines[0]) == (NAMES, 4)
