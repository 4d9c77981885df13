"""Every form of a file gives the clean file's result, or a message with the cause and the line."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import pickle
import sys
import tarfile
import zipfile
from contextlib import suppress
from decimal import Decimal

import pyarrow
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.readers import formats
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.reading import read_table
from gossip_learning.readers.records import read_records
from support.files import binary_workbook, open_document, parquet, workbook, write, zipped
from support.tasks import make_task

FEATURES = [{"name": "größe"}, {"name": "town", "kind": "category"}]
TASK = CompiledTask(make_task(features=FEATURES, label={"name": "y", "classes": [-1, 1]}))
CLEAN = "größe,town,y\n1234.5,Köln,1\n,Oulu,-1\n0.25,Köln,1\n"
GZIPPED = gzip.compress(CLEAN.encode())
RECORDS = [
    {"features": {"größe": 1234.5, "town": "Köln"}, "label": 1},
    {"features": {"größe": None, "town": "Oulu"}, "label": -1},
    {"features": {"größe": 0.25, "town": "Köln"}, "label": 1},
]
FLAT = [record["features"] | {"y": record["label"]} for record in RECORDS]
GRID = [[*FLAT[0]], *([*row.values()] for row in FLAT)]
COLUMNS = {name: [row[name] for row in FLAT] for name in FLAT[0]}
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
    "flat json": "\n".join(map(json.dumps, FLAT)),
    "listed": "\n".join(json.dumps(r | {"features": [*r["features"].values()]}) for r in RECORDS),
    "json array": json.dumps(RECORDS, indent=2),
    "arff": ARFF + "1234.5,Köln,1\n?, 'Oulu' ,-1 % note\n0.25,Köln,1\n",
    "sparse arff": ARFF + "{0 1234.5, 2 1}\n{0 ?, 1 'Oulu'}\n{0 0.25,2 1}\n",
    "arff without commas": ARFF + "1234.5 Köln 1\n?\tOulu,,-1\n0.25 Köln 1 {2}\n",
    "pretty objects": "\n".join(json.dumps(row, indent=2) for row in FLAT),
    "wrapped json": json.dumps({"count": 3, "result": {"items": FLAT}}, indent=1),
    "json rows with a header": json.dumps(GRID),
    "json columns": json.dumps(COLUMNS),
    "pandas by column": json.dumps({name: dict(enumerate(c)) for name, c in COLUMNS.items()}),
    "pandas by index": json.dumps(dict(enumerate(FLAT))),
    "pandas split": json.dumps({"columns": GRID[0], "index": [0, 1, 2], "data": GRID[1:]}),
    "pandas table": json.dumps({"schema": {"fields": [{"name": "y"}]}, "data": FLAT}),
    "scikit-learn": json.dumps(
        {"data": [row[:2] for row in GRID[1:]], "y": COLUMNS["y"], "feature_names": GRID[0][:2]}
    ),
    "pandas with a named index": json.dumps(
        {name: dict(zip("pqr", cells, strict=True)) for name, cells in COLUMNS.items()}
    ),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"d/README": "", "d/t.names": "", "__MACOSX/._t.csv": "", "d/t.csv": CLEAN}),
    "xlsx": workbook({"data": GRID, "empty": [], "notes": [["by Jo"]]}),
    "xlsx with a title": workbook({"data": [["Survey"], [], *GRID]}, corner=(2, 1)),
    "zipped xlsx": zipped({"t.xlsx": workbook({"data": GRID})}),
    "parquet": parquet(COLUMNS),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "units": CLEAN.replace("1234.5", "1234.5 cm").replace("0.25", "0.25cm"),
    "names in another case": CLEAN.replace("town", "Town").replace("y", "Y"),
    "marks for missing": CLEAN.replace(",Oulu", "None,Oulu"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_records(tmp_path, form):
    assert [*read_records(write(tmp_path, FORMS[form]), TASK)[0]] == RECORDS


def rows_of(table):
    return [[*row] for row in zip(*table.columns.values(), strict=True)]


def test_svmlight_allows_comments_blank_lines_and_rows_with_a_label_or_entries_alone(tmp_path):
    table = read_table(write(tmp_path, "# c\n+1 qid:4 2:0.5 10:1e-3 # d\r\n\r\n-1\n1:1 2:2\n"))
    assert rows_of(table) == [[{"2": 0.5, "10": 0.001}, "+1"], [{}, "-1"], [{"1": 1, "2": 2}, None]]
    assert [*table.lines] == [2, 4, 5]


def test_times_of_day_are_not_svmlight(tmp_path):
    table = read_table(write(tmp_path, "at,y\n" + "2010-01-01 10:00,39.4\n" * 5))
    assert table.names == ["at", "y"]


def test_text_keeps_its_quotes_separators_and_line_breaks(tmp_path):
    table = read_table(write(tmp_path, 'text,y\n"a, ""b""\nc; d",1\ne; f,0\n'))
    assert (rows_of(table), [*table.lines]) == ([['a, "b"\nc; d', "1"], ["e; f", "0"]], [2, 4])
    table = read_table(write(tmp_path, 'y\ttext\n1\t"open, he said\n0\t"a" b\n'))
    assert [*table.columns["text"]] == ['"open, he said', '"a" b']
    table = read_table(write(tmp_path, 'text,y\n"a \\"b\\", c",1\n"d",0\n'))
    assert rows_of(table) == [['a "b", c', "1"], ["d", "0"]]
    table = read_table(write(tmp_path, "text,y\n'a, b',1\n'c',0\n"))
    assert rows_of(table) == [["a, b", "1"], ["c", "0"]]


def test_arff_declarations_are_read_as_by_weka_and_weights_are_pointed_out(tmp_path):
    head = "@relation r\n@attribute g {x y} % was {p,q}\n@attribute c{'a}',\"b c\"}\n@data\n"
    table = read_table(write(tmp_path, head + "y 'a}'\nx,'b c',{2.5}\n{0 y},{3} % note\n"))
    assert table.declared == {"g": ["x", "y"], "c": ["a}", "b c"]}
    assert rows_of(table) == [["y", "a}"], ["x", "b c"], ["y", "a}"]]
    assert table.notes == ["row weights are not used, as on line 6"]


def test_arff_that_weka_would_refuse_is_split_at_commas_with_a_note(tmp_path):
    head = "@relation r\n@attribute n real\n@attribute t {New York,O'Hare}\n@data\n"
    table = read_table(write(tmp_path, head + "1,New York\n,O'Hare\n"))
    assert table.declared["t"] == ["New York", "O'Hare"]
    assert rows_of(table) == [["1", "New York"], ["", "O'Hare"]]
    assert "Weka would refuse" in table.notes[0]


def test_a_sheet_is_chosen_by_name_or_position_and_never_by_guessing(tmp_path):
    path = write(tmp_path, workbook({"old": GRID[:2], "new": GRID}))
    with pytest.raises(InputError, match="several sheets, 'old', 'new'; give --sheet"):
        read_table(path)
    for sheet in ("new", "2"):
        assert [*read_records(path, TASK, Hints(sheet=sheet))[0]] == RECORDS
    with pytest.raises(InputError, match="no sheet '0000000019'"):
        read_table(path, Hints(sheet="0000000019"))
    with pytest.raises(InputError, match="no sheet 'nwe'; did you mean 'new'"):
        read_table(path, Hints(sheet="nwe"))


def test_typed_cells_become_what_a_csv_file_would_hold(tmp_path):
    day = datetime.date(2021, 3, 4)
    sheet = workbook({"s": [["day", "n", "b"], [day, 0, True], [day, 1.234, False]]})
    assert rows_of(read_table(write(tmp_path, sheet))) == [
        ["2021-03-04", "0", "True"],
        ["2021-03-04", 1.234, "False"],
    ]
    moment = datetime.datetime(2021, 3, 4, 5, tzinfo=datetime.UTC)
    columns = {"at": [moment], "d": [Decimal("1.5")], "b": [b"x"], "o": [{"k": [b"\xff"]}]}
    [[at, *rest]] = rows_of(read_table(write(tmp_path, parquet(columns))))
    assert (at[:16], rest) == ("2021-03-04 05:00", [1.5, "x", {"k": [None]}])


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        sheet = book.add_worksheet()
        sheet.write_row("B2", ["town", "n"])
        sheet.merge_range("B3:B4", "Oulu")
        sheet.write_column("C3", [1, 2, 3])
    table = read_table(write(tmp_path, data.getvalue()))
    assert rows_of(table) == [["Oulu", "1"], ["Oulu", "2"], ["", "3"]]


def test_a_merged_cell_of_a_binary_workbook_is_filled(tmp_path):
    data = binary_workbook([[7, 1], [None, 2], [8, 3]], merged=(0, 1, 0, 0))
    table = read_table(write(tmp_path, data), Hints(header=False))
    assert [[*column] for column in table.columns.values()] == [[*"778"], [*"123"]]
    assert table.notes == ["a merged cell counts in each of its rows: row 2"]


def test_a_merged_cell_of_an_open_document_is_filled_on_its_own_sheet(tmp_path):
    def cell(number, height=1):
        spanned = f'table:number-rows-spanned="{height}"'
        return f'office:value-type="float" office:value="{number}" {spanned}'

    gap = 'table:number-columns-repeated="2"'
    rows = [[gap], [gap, cell(7, 2), cell(1)], [gap, None, cell(2)], [gap, None, cell(3)]]
    sheet = zipfile.ZipFile(io.BytesIO(open_document(rows)))
    files = {name: sheet.read(name).decode() for name in sheet.namelist()}
    start, row = '<table:table table:name="s">', "<table:table-row"
    other = f'<table:table table:name="t">{row}><table:table-cell {cell(5, 9)}/></table:table-row>'
    files["content.xml"] = files["content.xml"].replace(
        start + row, f'{other}</table:table>{start}{row} table:number-rows-repeated="3"'
    )
    table = read_table(write(tmp_path, zipped(files)), Hints(header=False, sheet="s"))
    assert [[*column] for column in table.columns.values()] == [["7", "7", ""], [*"123"]]
    assert "a merged cell counts in each of its rows: row 5" in table.notes


def test_a_blank_cell_that_is_only_formatted_takes_no_room(tmp_path):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(GRID):
            sheet.write_row(number, 0, row)
        sheet.write_blank("XFD1048576", None, book.add_format({"bold": True}))
    assert [*read_records(write(tmp_path, data.getvalue()), TASK)[0]] == RECORDS


SECONDS = [90, 5400, 200_000]
SPANS = [datetime.timedelta(seconds=seconds) for seconds in SECONDS]


def sheet_of_durations():
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "[h]:mm:ss"}) as book:
        book.add_worksheet().write_column(0, 0, SPANS)
    return data.getvalue()


DURATIONS = {
    **{
        unit: parquet({"größe": pyarrow.array(SPANS, pyarrow.duration(unit))})
        for unit in ("s", "ms", "us", "ns")
    },
    "xlsx": sheet_of_durations(),
    "ods": open_document(
        [f'office:value-type="time" office:time-value="{span}"']
        for span in ("PT00H01M30S", "PT01H30M00S", "PT55H33M20S")
    ),
}


@pytest.mark.parametrize("form", DURATIONS)
def test_a_duration_is_a_number_of_seconds(tmp_path, form):
    [cells] = read_table(write(tmp_path, DURATIONS[form])).columns.values()
    assert [*map(float, cells)] == pytest.approx(SECONDS)


def test_parquet_is_read_alike_at_any_depth(tmp_path):
    fields = {"at": pyarrow.timestamp("ns", "Europe/Helsinki"), "took": pyarrow.duration("ms")}
    kind = pyarrow.struct(fields)
    given = {"at": 1_614_834_000_000_000_001, "took": 1500}
    read = {"at": "2021-03-04 07:00:00.000000001", "took": 1.5}
    columns = {
        "struct": pyarrow.array([given, None, {}], kind),
        "list": pyarrow.array([None, [given, None], []], pyarrow.list_(kind)),
        "pair": pyarrow.array([[0.1, 2], [1, 0], [3, 4]], pyarrow.list_(pyarrow.float32(), 2)),
        "map": pyarrow.array([[], None, [(7, given)]], pyarrow.map_(pyarrow.int8(), kind)),
    }
    assert rows_of(read_table(write(tmp_path, parquet(columns)))) == [
        [read, None, [0.1, 2], {}],
        [None, [read, None], [1, 0], None],
        [{"at": None, "took": None}, [], [3, 4], {"7": read}],
    ]


LEGACY = [
    ("cp1252", "Goiânia Maceió"),
    ("cp1250", "Bułgaria Włochy"),
    ("iso8859-5", "Бельгия Москва Казань"),
    ("cp1250", "Łódź Kraków Gdańsk Wrocław"),
    ("cp1250", "Plzeň Budějovice Ústí Přerov"),
    ("cp1254", "İstanbul Eskişehir Muğla Diyarbakır"),  # noqa: RUF001
    ("cp1251", "да нет"),
    ("koi8-r", "Москва Казань Омск Тверь"),
    ("big5", "台北 高雄 台中 新竹"),
    ("gbk", "北京 上海 广州 深圳"),
    ("cp932", "東京 大阪 さいたま 名古屋"),
    ("cp949", "서울 부산 인천 대구"),
]
# Too little for the library to go by.
SCANT = [
    ("cp1252", "Århus Tromsø Malmö"),
    ("cp1252", "m² µg"),
    ("cp1252", "£5 £84.84 ½ 5°C"),
    ("gbk", "是 否"),
    ("cp932", "男 女"),
    ("cp949", "남 여"),
]


def towns(cells):
    return "n,town\n" + "".join(f"{n}.5,{cell}\n" for n, cell in enumerate(cells))


@pytest.mark.parametrize(("encoding", "words"), LEGACY, ids=[name for name, _ in LEGACY])
def test_a_legacy_encoding_is_told_from_a_few_words(tmp_path, encoding, words):
    cells = words.split() * 10
    table = read_table(write(tmp_path, towns(cells).encode(encoding)))
    assert [*table.columns["town"]] == cells
    assert "give --encoding" in table.notes[0]


@pytest.mark.parametrize(("encoding", "words"), SCANT, ids=[name for name, _ in SCANT])
def test_a_guess_names_the_option_that_corrects_it(tmp_path, encoding, words):
    path = write(tmp_path, towns(cells := words.split() * 10).encode(encoding))
    assert "give --encoding" in read_table(path).notes[0]
    table = read_table(path, Hints(encoding=encoding))
    assert ([*table.columns["town"]], table.notes) == (cells, [])


@pytest.mark.parametrize("last", ["Köln", "\x1b[1m", "+AOk-", "<meta charset=koi8-r>é", "~{ab~}"])
def test_utf_8_is_no_guess_however_late_it_shows(tmp_path, last):
    table = read_table(write(tmp_path, towns(["Oulu"] * 40_000 + [last])))
    assert ([*table.columns["town"]][-1], table.notes) == (last, [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_no_mark_however_late_its_first_zero_comes(tmp_path, encoding):
    name = "город" * 12
    table = read_table(write(tmp_path, (name + towns(["Oulu"] * 50)[1:]).encode(encoding)))
    assert (table.names, table.notes) == ([name, "town"], [])


def test_a_code_page_is_told_from_words_that_come_late(tmp_path):
    cells = ["Oulu"] * 40_000 + ["Łódź", "Kraków", "Gdańsk", "Wrocław"] * 10
    table = read_table(write(tmp_path, towns(cells).encode("cp1250")))
    assert [*table.columns["town"]] == cells


def test_a_byte_that_the_stated_encoding_lacks_is_refused_with_its_line(tmp_path):
    path = write(tmp_path, towns(["Oulu"] * 20_000 + ["Köln", "Oulu"]).encode("cp1252"))
    with pytest.raises(InputError, match="line 20002 is not valid utf-8; give --encoding"):
        read_table(path, Hints(encoding="utf-8"))
    with pytest.raises(InputError, match="unknown encoding 'rot13'"):
        read_table(path, Hints(encoding="rot13"))


def test_the_index_that_pandas_puts_last_in_parquet_comes_first(tmp_path):
    index = {"pandas": json.dumps({"index_columns": ["__index_level_0__"]})}
    table = read_table(write(tmp_path, parquet({"y": [1], "__index_level_0__": [7]}, index)))
    assert (table.names, rows_of(table)) == (["(row names)", "y"], [[7, 1]])


@pytest.mark.parametrize(("form", "module"), [("xlsx", "python_calamine"), ("parquet", "pyarrow")])
def test_an_absent_library_is_named(tmp_path, monkeypatch, form, module):
    for name in (module, f"{module}.parquet"):
        monkeypatch.setitem(sys.modules, name, None)
    for reader in ("workbook", "parquet"):
        monkeypatch.delitem(sys.modules, f"{formats.__name__}.{reader}", raising=False)
        monkeypatch.delattr(formats, reader, raising=False)
    with pytest.raises(InputError, match=r"pip install 'gossip-learning\[formats\]'"):
        read_table(write(tmp_path, FORMS[form]))


def tar():
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return data.getvalue()


DOUBTFUL = {
    "no rows": "",
    "gzip data is damaged": GZIPPED[:-9],
    "zip data is damaged": b"PK\x03\x04",
    "several files, 'a.csv', 'b.csv'": zipped({"a.csv": CLEAN, "b.csv": CLEAN}),
    "holds no table": zipped({"README.md": CLEAN}),
    "office document that python-calamine cannot read: 'Cannot detect": zipped(
        {"[Content_Types].xml": "", "word/document.xml": ""}
    ),
    "office document that python-calamine cannot read": zipped(
        {"[Content_Types].xml": "", "xl/a": ""}
    ),
    "Parquet file that pyarrow cannot read": FORMS["parquet"][:-9],
    "a tar archive": gzip.compress(tar()),
    "a web page": "\n<!DOCTYPE html>\n<html>\n<p>a, b</p>\n",
    "an XML document": "<?xml version='1.0'?>\n<rows/>\n",
    "a Git LFS pointer": "version https://git-lfs.example/spec/v1\noid sha256:ab\nsize 9\n",
    "a PDF document": b"%PDF-1.7\n",
    "a Python pickle": pickle.dumps(RECORDS),
    "NUL characters": CLEAN.replace("Oulu", "Ou\0lu"),
    "not a text file": b"a\0\0\0b\1\2" * 9,
    "line 5 has 4 values": CLEAN + "1,Oulu,1,7\n1,Oulu,1\n",
    "line 5 has 2 values": CLEAN + "Oulu,1\n1,Oulu,1\n",
    "line 3 has 2 values": "größe town y\n1 Oulu 1\n2 Oulu\n3 Oulu 1\n",
    "line 5: a quote is not closed": CLEAN + '1,"Oulu,1\n2,Oulu,1\n',
    "line 6: a quote is not closed": CLEAN + '2,Oulu,1\n1,"Oulu,1\n',
    "line 4: .*'größe': expected a number": CLEAN.replace("0.25", "SECRET"),
    "line 2: .*'größe': expected a number": "größe,town,y\n18O,Oulu,1\n",
    "line 5 repeats the header in another order": CLEAN + "town,größe,y\nOulu,1,1\n",
    "line 3: column 'y': unknown label": CLEAN.replace("-1", "7"),
    "unknown column 'twon'; did you mean 'town'": CLEAN.replace("town", "twon"),
    "line 1: 2 columns are named 'y'": CLEAN.replace("town", "y"),
    "line 2: .*--decimal": "größe;town;y\n1,234;Oulu;1\n",
    "2 columns and no header": "1,1\n2,1\n",
    "line 2 is not valid JSON": '{"größe": 1, "y": 1}\n{"größe": \n',
    "line 1: the key 'y' comes twice": '{"y": 1, "y": -1}\n',
    "several lists of rows, 'train', 'test'": json.dumps({"train": FLAT, "test": FLAT}),
    "lists differ in length": '{"größe": [1, 2], "y": [1]}',
    "line 3: index 1 comes twice": "1 1:2\n1 1:3\n1 1:2 1:3\n",
    "line 7: 2 values for 3 attributes": ARFF + "1,Köln\n",
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, message):
    with pytest.raises(InputError, match=message) as caught:
        read_records(write(tmp_path, DOUBTFUL[message]), TASK)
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
        cases, _ = read_records(write(tmp_path, content), TASK, labelled=False)
        assert len(TASK.encoder.rows([case["features"] for case in cases]).dense) == len(cases)
    with suppress(InputError):
        assert all(map(TASK.encoder.example, read_records(write(tmp_path, content), TASK)[0]))
