"""A file's rows as the records, or the cases, of a task that is already fixed."""

import json

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.readers.grid import SAMPLE_ROWS
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.records import read_records
from support.files import workbook, write
from support.tasks import make_task

MASS, NOTE = {"name": "mass"}, {"name": "note", "kind": "text"}
COLOUR = {"name": "colour", "kind": "category", "values": ["red", "green"]}
FRUIT = {"name": "fruit", "classes": ["apple", "pear"]}


@pytest.fixture
def read(tmp_path):
    def reader(text, features=(MASS, COLOUR, NOTE), label=FRUIT, labelled=False, **hints):
        task = CompiledTask(make_task(features=features, label=label))
        records, notes = read_records(write(tmp_path, text), task, Hints(**hints), labelled)
        return [*records], "\n".join(notes)

    return reader


def values(records, name):
    return [record["features"][name] for record in records]


CASES = {
    "a blank cell in one column": ("mass\n1\n\n3\n\n", [1, None, 3]),
    "a quoted blank at the end": ('mass\n\n2\n""\n', [None, 2, None]),
    "decimal commas in one column": ("mass\n1,5\n2,25\n", [1.5, 2.25]),
    "rows of separators": ("mass,colour,note\n,,\n\n2,red,a\n,,\n", [None, 2]),
    "a last row like a remark": ("colour,mass,note\nred,1,a\ngreen,,\n", [1, None]),
    "a last row like a total": ("note,mass,colour\na,1,red\nTotal,2,\n", [1, 2]),
    "a last row like a mean": ("colour,mass\nred,1\ngreen,3\naverage,2\n", [1, 3, 2]),
    "short rows": ("colour,mass,note\nred,1,a\ngreen\nred,3\n", [1, None, 3]),
    "a first row like a title": (",red,\n2,red,a\n3,green,b\n", [None, 2, 3]),
    "a first column without values": (",red,a\n,green,b\n", [None, None]),
    "a cell that is a column's name": ("1,red,colour\n2,red,a\n", [1, 2]),
    "a first row like a header": ("mass,colour\ntbd,blue\n" + "1,red\n" * 5, [None] + [1] * 5),
    "a first row like units": ("mass,note\n(unweighed),\n" + "1,a\n" * 5, [None] + [1] * 5),
    "a repeated header": ("mass,note\n,a\nmass,note\n2,b\n3,c\n", [None, 2, 3]),
    "cases like titles": ("Plot 1\n" + "colour,mass\nred,1\nred,\n" * 2, [1, None] * 2),
    "a title above the second header": ("note,mass\na,1\nPlot 2\nnote,mass\nb,2\n", [1, 2]),
    "a short last row with an open end": ("mass,colour\n1,red\n2,red\n>20,\n", [1, 2, 20]),
    "a row like a comment": ("note,mass,colour\na,1,red\n#1 apple,2\nb,3,red\n", [1, 2, 3]),
    "no header, but labels": ("1,red,a,apple\n2,red,b,?\n", [1, 2]),
    "empty objects": ('{"mass": 1}\n{}\n{"mass": 3}\n', [1, None, 3]),
    "a blank row of a sheet": (workbook({"s": [["mass"], [0], [], [3]]}), [0, None, 3]),
}


@pytest.mark.parametrize("name", CASES)
def test_every_case_is_kept_in_its_place(read, name):
    content, masses = CASES[name]
    assert values(read(content)[0], "mass") == masses


def test_rows_without_any_value_are_pointed_out_and_answered_unless_they_end_the_file(read):
    records, notes = read("mass,colour,note\n1,,\n,,\n?,NA,\n2,red,a\n" + ",,\n" * 7)
    assert values(records, "mass") == [1, None, None, 2]
    assert notes.splitlines() == [
        "rows without any value are left out: line 6, 7, 8, 9, 10 and 2 more",
        "rows without any value are answered all the same: line 3, 4",
    ]


@pytest.mark.parametrize("rows", [3, SAMPLE_ROWS + 1])
@pytest.mark.parametrize("footer", ["Total,{},", "sum,{},\n,,", "```"])
def test_a_true_total_or_a_closing_fence_is_no_case(read, rows, footer):
    text = "note,mass,colour\n" + "a,0.1,red\n" * rows + footer.format(rows / 10)
    records, notes = read(text)
    assert values(records, "mass") == [0.1] * rows
    assert f"totals: line {rows + 2}" in notes


@pytest.mark.parametrize("text", ["mass\n", "mass\n\n\n", "mass,colour\n,\n"])
def test_a_header_alone_is_no_case(read, text):
    with pytest.raises(InputError, match="no rows of data"):
        read(text)


@pytest.mark.parametrize("units", ["-,", "kg,", "(g),"])
def test_a_row_that_may_hold_units_does_not_put_the_answers_out_of_step(read, units):
    text = f"mass,colour\n{units}\n" + "1,red\n" * 5
    with pytest.raises(InputError, match=r"line 2 may hold units.*give --header"):
        read(text)
    assert values(read(text, header=True)[0], "mass") == [None] + [1] * 5
    assert values(read(text + units + "\n" + "1,red\n" * 50)[0], "mass")[:2] == [None, 1]


def test_a_single_column_of_text_is_not_split(read):
    lines = ["hello cash", "well, hello home", "#tag", "note"]
    assert values(read("\n".join(["note", *lines]))[0], "note") == lines
    assert values(read("hello cash\n", [NOTE])[0], "note") == ["hello cash"]


def test_a_header_in_another_case_is_no_case(read):
    assert values(read("Note\nsweet thing\nsour\n", [NOTE])[0], "note") == ["sweet thing", "sour"]


@pytest.mark.parametrize(
    "text", ["7,10,red,a\n8,20,red,b\n", "colour,note\nred,a, b\ngreen,c, d\n"]
)
def test_cases_with_a_column_too_many_are_not_shifted(read, text):
    with pytest.raises(InputError, match=r"4 columns and no header|line 2 has 3 values"):
        read(text)


def test_one_row_is_split_as_the_task_expects(read):
    [record], _ = read("180,red,crisp; sweet,apple\n", labelled=True)
    assert record["features"] == {"mass": 180, "colour": "red", "note": "crisp; sweet"}


def test_an_extra_column_is_noted_unless_it_looks_like_an_absent_one(read):
    _, notes = read("mass,colour,picker\n1,red,p\n")
    assert "left out: 'picker'" in notes
    assert "no column for 'note'" in notes
    with pytest.raises(InputError, match="unknown column 'color'; did you mean 'colour'"):
        read("mass,color\n1,red\n")
    with pytest.raises(InputError, match="did you mean 'mass'"):
        read("mass (g),colour\n1,red\n")


def test_near_spellings_are_matched_and_others_pointed_out_without_quoting_them(read):
    text = "mass,colour,fruit\n1 stone,RED,Apple.\n-,\uff47reen,pear\n3 stone,SECRET,pear\n"
    records, notes = read(text, labelled=True)
    assert values(records, "colour") == ["red", "green", "SECRET"]
    assert records[0]["label"] == "apple"
    assert "matched 2 spellings to 'red', 'green'" in notes
    assert "a category that the task does not list counts as missing: line 4" in notes
    assert not any(cell in notes for cell in ("SECRET", "RED", "stone"))


def test_what_a_task_lists_keeps_its_meaning(read):
    listed = ["5 kg", "10 kg", "NA", "-", "Red", "red", 1000]
    size = {"name": "size", "kind": "category", "values": listed}
    records, notes = read("size\n5 kg\n10 kg\nNA\n-\nRed\nred\nblue\n", [size])
    assert values(records, "size") == [*listed[:-1], "blue"]
    with pytest.raises(InputError, match=r"line 3: .* mean 'Red' or 'red'"):
        read("size\nred\nRED\n", [size])
    assert notes.endswith("counts as missing: line 8")
    assert values(read('size\n"$1,000.00"\n', [size])[0], "size") == ["1000.00"]
    hashed = {"name": "size", "kind": "category"}
    for cells in (["R$5", "R$6"], ["5°", "6°"], ["$5", "€5"], ["5 kg", "6 kg"]):
        assert values(read("\n".join(["size", *cells]), [hashed])[0], "size") == cells
    assert values(read("note\n$5\n$6\n", [NOTE])[0], "note") == ["$5", "$6"]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$90,717", "$950", "($1,200)"], [90717, 950, -1200]),
        (["1.234,5 €", "-3 €", "7"], [1234.5, -3, 7]),
        (["₹1,23,456", "₹-5"], [123456, -5]),
        (["\uff11\uff12\uff0e\uff15", "3"], [12.5, 3]),
        (["€864K", "€1.5M", "€0"], [864e3, 1.5e6, 0]),
        (["USD 12.50", "USD 3"], [12.5, 3]),
        (["1 year", "12 years", "0"], [1, 12, 0]),
        (["21.5°C", "\u22123°C", "n/a", "#DIV/0!"], [21.5, -3, None, None]),
        (["12%", "7.5 %", "unknown"], [12, 7.5, None]),
        (["-200", "-200.0", "-2e2", "200"], [None, None, None, 200]),
        (["<1", ">= 20", "\u22643", "65+", "7"], [1, 20, 3, 65, 7]),
        (["\u22640,5 mg", "1,5 mg"], [0.5, 1.5]),
        (["-200,0", "1,5"], [None, 1.5]),
    ],
)
def test_numbers_are_read_as_people_write_them(read, cells, numbers):
    text = "mass,note\n" + "".join(f'"{cell}",a\n' for cell in cells)
    assert values(read(text, missing=("-200",))[0], "mass") == numbers


@pytest.mark.parametrize("cells", [["$5", "€6"], ["5 kg", "6 lb"], ["5m", "6m", "7m", "950"]])
def test_a_column_has_one_unit(read, cells):
    with pytest.raises(InputError, match="column 'mass': expected a number"):
        read("\n".join(["mass", *cells]))


def test_objects_are_spread_only_where_the_task_names_their_parts(read):
    features = [{"name": "at.floor"}, {"name": "words", "kind": "sparse"}]
    row = {"at": {"floor": 2}, "words": {"a": 1}}
    expected = {"at.floor": 2, "words": {"a": 1}}
    assert read(json.dumps(row), features)[0] == [{"features": expected}]


def test_zero_is_unlabelled_in_svmlight_unless_the_task_lists_it(read):
    text, vector = "+1 1:1\n0 1:2\n-1 1:3\n", [{"name": "v", "kind": "vector", "size": 1}]
    records, notes = read(text, vector, {"classes": [-1, 1]}, labelled=True)
    assert [record["label"] for record in records] == [1, -1]
    assert "SVM-light uses 0" in notes
    assert len(read(text, vector, {"classes": [-1, 0, 1]}, labelled=True)[0]) == 3
