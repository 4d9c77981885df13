"""Every form of a file gives the clean file's result, or a message with the cause and the line."""

import gzip
import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.peer.files import read_table
from gossip_learning.peer.files.hints import Hints
from gossip_learning.peer.files.records import read_records
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from support.tasks import make_task

FEATURES = [{"name": "größe"}, {"name": "town", "kind": "category"}]
TASK = CompiledTask(make_task(features=FEATURES, label={"name": "y", "classes": [-1, 1]}))
CLEAN = "größe,town,y\n1234.5,Köln,1\n,Oulu,-1\n0.25,Köln,1\n"
# Without the time: these bytes are part of a test's id, which all test processes must agree on.
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)
RECORDS = [
    {"features": {"größe": 1234.5, "town": "Köln"}, "label": 1},
    {"features": {"größe": None, "town": "Oulu"}, "label": -1},
    {"features": {"größe": 0.25, "town": "Köln"}, "label": 1},
]
ARFF = """% c
@RELATION r
@attribute 'größe' REAL
@attribute town {Köln, 'Oulu'}
@attribute y {-1,1}
@data
"""
FORMS = {
    "clean": CLEAN,
    "gzip": GZIPPED,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "padding": CLEAN.replace(",", " ,  "),
    "quotes": CLEAN.replace("Köln", '"Köln"').replace("Oulu", "'Oulu'"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "Survey, 2024\n\n" + CLEAN,
    "padded title": "Survey,,\n" + CLEAN,
    "comment": "# a, b, c, d\n" + CLEAN,
    "totals": CLEAN + "Total,,1\n",
    "repeated header": CLEAN + CLEAN.splitlines()[0],
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "no header": CLEAN.partition("\n")[2],
    "other order": "y,town,größe\n1,Köln,1234.5\n-1,Oulu,NA\n1,Köln,.25\n",
    "label spellings": "größe,town,y\n1234.5,Köln,+1\n?,Oulu,-1.0\n0.25,Köln,1.0\n",
    "row names": "größe,town,y\nr1,1234.5,Köln,1\nr2,,Oulu,-1\nr3,0.25,Köln,1\n",
    "spaces": "größe town y\n1234.5  Köln 1\n NA Oulu -1\n0.25 Köln 1\n",
    "records": "\n".join(map(json.dumps, RECORDS)),
    "commented json": "# export\n" + "\n".join(map(json.dumps, RECORDS)),
    "flat json": "\n".join(json.dumps(r["features"] | {"y": r["label"]}) for r in RECORDS),
    "listed": "\n".join(json.dumps(r | {"features": [*r["features"].values()]}) for r in RECORDS),
    "json array": json.dumps(RECORDS, indent=2),
    "arff": ARFF + "1234.5,Köln,1\n?, 'Oulu' ,-1 % note\n0.25,Köln,1\n",
    "sparse arff": ARFF + "{0 1234.5, 2 1}\n{0 ?, 1 'Oulu'}\n{0 0.25,2 1}\n",
}


def write(folder, content):
    (folder / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "data"


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_records(tmp_path, form):
    assert read_records(write(tmp_path, FORMS[form]), TASK)[0] == RECORDS


def test_svmlight_allows_comments_blank_lines_and_rows_with_a_label_alone(tmp_path):
    table = read_table(write(tmp_path, "# c\n+1 qid:4 2:0.5 10:1e-3 # d\r\n\r\n-1\n"))
    assert (table.rows, table.lines) == ([[{"2": 0.5, "10": 0.001}, "+1"], [{}, "-1"]], [2, 4])


def test_text_keeps_its_quotes_separators_and_line_breaks(tmp_path):
    table = read_table(write(tmp_path, 'text,y\n"a, ""b""\nc; d",1\ne; f,0\n'))
    assert (table.rows, table.lines) == ([['a, "b"\nc; d', "1"], ["e; f", "0"]], [2, 4])
    table = read_table(write(tmp_path, 'y\ttext\n1\t"open, he said\n0\t"a" b\n'))
    assert table.column("text") == ['"open, he said', '"a" b']


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (b"PK\x03\x04", "spreadsheet"),
        (GZIPPED[:-9], "gzip data is damaged"),
        (CLEAN + "1,Oulu,1,7\n1,Oulu,1\n", "line 5 has 4 values"),
        (CLEAN + "1,Oulu\n", "line 5 has 2 values"),
        (CLEAN + '1,"Oulu,1\n2,Oulu,1\n', "line 5: a quote is not closed"),
        (CLEAN.replace("0.25", "SECRET"), "line 4: .*'größe': expected a number"),
        (CLEAN.replace("-1", "7"), "line 3: unknown label"),
        (CLEAN.replace("town", "twon"), "unknown column 'twon'; did you mean 'town'"),
        (CLEAN.replace("town", "y"), "line 1: 2 columns are named 'y'"),
        ("größe;town;y\n1,234;Oulu;1\n", "line 2: .*--decimal"),
        ("1,1\n2,1\n", "2 columns and no header"),
        ('{"größe": 1, "y": 1}\n{"größe": \n', "line 2 is not valid JSON"),
        ('{"y": 1, "y": -1}\n', "line 1: the key 'y' comes twice"),
        ("1 1:2\n1 1:3\n1 1:2 1:3\n", "line 3: index 1 comes twice"),
        (ARFF + "1,Köln\n", "line 7: 2 values for 3 attributes"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read_records(write(tmp_path, content), TASK)
    assert "SECRET" not in str(caught.value)


def test_hints_settle_what_is_ambiguous(tmp_path):
    path = write(tmp_path, "größe;town;y\n1,234;-;1\n")
    records, _ = read_records(path, TASK, Hints(decimal="comma", missing=("-",)))
    assert records[0]["features"] == {"größe": 1.234, "town": None}
    path = write(tmp_path, "2019,2020,total\n1,2,3\n4,5,6\n")
    with pytest.raises(InputError, match="--header or --no-header"):
        read_table(path)
    assert read_table(path, Hints(header=True)).names == ["2019", "2020", "total"]


PIECES = [
    *",;\t \"'\n\n#%{}[]:?-",
    "1",
    "2.5",
    "1,5",
    "a",
    "y",
    "town",
    ARFF,
    '{"y": 1}',
    "1 2:3",
    "é",
]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40))
def test_fuzzed_files_are_refused_cleanly_or_give_valid_records(tmp_path, content):
    with suppress(InputError):
        assert all(map(TASK.encoder.example, read_records(write(tmp_path, content), TASK)[0]))


def test_categories_that_the_task_does_not_list_are_pointed_out(tmp_path):
    town = {"name": "town", "kind": "category", "values": ["Köln", "oulu"]}
    task = CompiledTask(make_task(features=[FEATURES[0], town], label=TASK.task.label))
    [note] = read_records(write(tmp_path, CLEAN), task)[1]
    assert "'town': 1 values are not among" in note
    assert note.endswith("line 3")


def test_a_single_column_of_text_is_not_split(tmp_path):
    table = read_table(write(tmp_path, "text\nhello cash\nwell, hello home\n"), names=["text"])
    assert table.rows == [["hello cash"], ["well, hello home"]]


def test_sparsely_filled_rows_are_kept_and_empty_ones_pointed_out(tmp_path):
    table = read_table(write(tmp_path, "mass,colour,note\n1,red,a\n,,\n4,red,\n,red,\n,green,\n"))
    assert table.lines == [2, 4, 5, 6]
    assert table.notes == ["rows without any value are left out, first line 3"]
