"""A column is judged by its values, and every guess is printed."""

import csv
import json
from itertools import cycle, islice

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from support.files import write

ROWS = 100
SIZES = [f"{n * 37 % 101 + 0.5}" for n in range(ROWS)]
DAYS = [f"2021-{n % 12 + 1:02}-{n % 28 + 1:02}" for n in range(ROWS)]


def write_columns(path, columns, separator=","):
    with path.open("w", newline="") as file:
        rows = islice(zip(*map(cycle, columns.values()), strict=False), ROWS)
        csv.writer(file, delimiter=separator).writerows([columns, *rows])
    return path


@pytest.fixture
def loaded(tmp_path):
    """The named column's kind, or why it is left out; the notes; and the data set."""

    def loader(cells, name="c", labels=("no", "yes"), **options):
        path = write_columns(tmp_path / "t.csv", {"size": SIZES, name: cells, "ok": labels})
        dataset = load(DataOptions(str(path), **options))
        return (
            {f.name: f for f in dataset.task.features}.get(name),
            "\n".join(dataset.notes),
            dataset,
        )

    return loader


COLUMNS = {
    "a dash among small numbers": (
        ["0", "1", "2", "-"],
        "number",
        "25 cells ('-'), read as missing",
    ),
    "None": (["None", *SIZES], "number", "1 cell ('None'), read as missing, first line 2"),
    "any rare word": (["tbd", *"0123" * 25], "number", "('tbd')"),
    "a common word among measurements": (["refused"] * 60 + SIZES, "number", "('refused')"),
    "a common word among levels": (["2", "4", "more"], "category", "not only numbers ('more')"),
    "open ends": (["<1", ">99", *SIZES], "number", "an open end in 2 cells ('<1', '>99')"),
    "an open end among levels": ([*"0123456789", "10+"], "category", "not only numbers ('10+')"),
    "card numbers": ([7**18 + 7**14 * n * n for n in range(ROWS)], None, "'c' (long whole numbers"),
    "phone numbers": ([7**11 + 7**5 * n * n for n in range(ROWS)], None, "'c' (long whole numbers"),
    "masses": ([f"{size}e23" for size in SIZES], "number", ""),
    "large amounts": ([7**11 + 7**9 * n * n for n in range(ROWS)], "number", ""),
    "large round amounts": ([10**9 + 1000 * n * n for n in range(ROWS)], "number", ""),
    "ticks and dashes": (["1", "-"], "category", ""),
    "one unit": ([f"{size} km/h" for size in SIZES], "number", "without their unit ('km/h')"),
    "a rare other unit": (["3 lb", *(f"{s}kg" for s in SIZES)], "number", "('3 lb')"),
    "two units": ([f"{s} {u}" for s in SIZES for u in ("kg", "lb")], "category", "mixes the units"),
    "dollars": ([f"${n * 731:,}" for n in range(ROWS)], "number", "1,234 are read as 1234"),
    "a few codes": (["C 5363", *map(str, range(5300, 5350))], "category", "not only numbers"),
    "codes with points": (["V57", "V58", "E909", *SIZES[:50]], "category", "not only numbers"),
    "ratios": (["1/1", "2/2", "3/3"], "category", ""),
    "dates and a word": (["unknown", "never", *DAYS], "time", "read as missing: line 2, 3"),
    "a single date": (DAYS[:1], None, "'c' (dates that span no day, week or year)"),
    "dates in words": (["4 March 2021", "Apr 6, 2009 22:19", "Jan-21"], "time", ""),
    "dates as digits": ([day.replace("-", "") for day in DAYS], "time", ""),
    "codes like dates": (["125-60-8455", "12-34-56", "202-80-4619"], "category", ""),
    "ranges and versions": (["10-14", "1.2.3", "5-9"], "category", ""),
    "bands": ([f"{n}-{n + 4}" for n in range(10, 90, 5)], "category", ""),
    "ranges": ([f"{3 * n} - {4 * n}" for n in range(ROWS)], "number", "a range in 100 cells"),
    "a few ranges": (["5 - 8", *SIZES], "number", "('5 - 8'), read as its middle"),
    "durations": ([f"{n % 7}h {n % 60}m" for n in range(ROWS)], "number", "to seconds"),
    "multiples": ([f"{s}{u}" for s in SIZES for u in "kM"], "number", "to plain numbers"),
    "m alone": ([f"{s}{u}" for s in SIZES for u in ("m", "")], "category", "minutes, months"),
    "only m": ([f"{size}m" for size in SIZES], "number", "whether m is minutes"),
    "phones": ([f"555-{1000 + n % 90 * 77}" for n in range(ROWS)], "category", ""),
    "versions": (["3.8.10", "3.9.18", "2.7.18"], "category", ""),
    "race times": ([f"{2 + n % 3}:{n % 60:02}:07" for n in range(ROWS)], "number", "to seconds"),
    "lap times": ([f"{15 + n % 10}:{n % 60:02}" for n in range(ROWS)], "number", "2:30 is 150"),
    "a day's times": (["24:00", *(f"{n}:15" for n in range(24))], "time", ""),
    "scores": ([f"{50 + n}:{40 + n}" for n in range(25)], "category", "not only numbers"),
    "seasons": ([f"{2000 + n}-{n + 1:02}" for n in range(13)], "category", ""),
    "NA": (["NA", "EU", "APAC"], "category", "give --not-missing 'NA'"),
    "single letters": (["a", "A", "b"], "category", "but are kept apart"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_typed_by_its_values(loaded, name):
    cells, kind, note = COLUMNS[name]
    feature, notes, _ = loaded(cells)
    assert (feature and feature.kind) == kind
    assert note in notes if note else "column 'c'" not in notes


@pytest.mark.parametrize("unit", ["", " kg"])
def test_a_few_typos_among_measurements_are_refused_rather_than_made_categories(loaded, unit):
    with pytest.raises(InputError, match="line 2: column 'c' holds numbers"):
        loaded(["5O.1", "l2.5", "3.5 or so-so", *(size + unit for size in SIZES)])


def test_the_task_keeps_the_unit_into_which_a_peers_file_is_converted(loaded):
    feature, _, dataset = loaded(["2h 5m", "45m"], labels=[f"{size}k" for size in SIZES])
    assert (feature.unit, dataset.task.label.unit) == ("s", "1")
    bare = dataset.task.label.model_copy(update={"unit": None})
    assert (
        dataset.task.model_copy(update={"label": bare}).fingerprint() == dataset.task.fingerprint()
    )


@pytest.mark.parametrize("long", [1, 50, 99])
def test_durations_with_and_without_hours_are_refused_with_the_cause(loaded, long):
    cells = [f"1:{n % 60:02}:07" if n < long else f"{30 + n % 29}:07" for n in range(ROWS)]
    with pytest.raises(InputError, match="35:49 may be in minutes or in hours; write them all"):
        loaded(cells)


def test_an_impossible_date_is_refused(loaded):
    with pytest.raises(InputError, match=r"line 2: column 'c': expected a date .*'2021-02-31'"):
        loaded(["2021-02-31", *DAYS])


def test_a_name_alone_decides_nothing(loaded):
    assert loaded(["yes", "no"], "up_to_date")[0].kind == "category"
    assert loaded(SIZES, "sales to date")[0].kind == "number"
    assert loaded(["1", "2", "3"], "shop_id")[0].kind == "number"


@pytest.mark.parametrize("name", ["Unnamed: 0", "Unnamed: 0.1", "__index_level_0__"])
def test_an_index_that_pandas_saved_is_left_out(loaded, name):
    assert loaded([n * n for n in range(ROWS)], name)[0] is None


def test_empty_and_junk_columns_are_not_the_label(tmp_path):
    columns = {"a": SIZES, "level": SIZES[::-1], "remarks": [""], "": [""], ",,,": ["", ",", ",,"]}
    task = load(DataOptions(str(write_columns(tmp_path / "t", columns, ";")))).task
    assert (task.label.name, task.ignored) == ("level", ("remarks", "column 4", ",,,"))


@pytest.mark.parametrize("others", [2, 90])
def test_na_can_be_kept_as_a_category_even_among_many(loaded, others):
    cells = ["NA", *(f"land {n}" for n in range(others))]
    feature, _, dataset = loaded(cells, not_missing=("NA",))
    assert "NA" in feature.values
    assert "NA" in [record["features"]["c"] for record in [*dataset.train, *dataset.test]]


def test_near_spellings_are_one_category_unless_the_kind_is_stated(loaded):
    cells = ["Male", "Male", "male", "\uff2dale", "Female", "Female."]
    feature, notes, dataset = loaded(cells)
    assert feature.values == ("Female", "Male")
    assert {record["features"]["c"] for record in dataset.train} == {"Female", "Male"}
    assert "are read as one" in notes
    assert len(loaded(cells, kinds={"c": "category"})[0].values) == 5


def test_near_spellings_are_one_class_unless_case_may_matter(loaded):
    _, notes, dataset = loaded(SIZES, labels=["low", "high.", "high", "Low", "low"])
    assert dataset.task.label.classes == ("high", "low")
    assert "'high' and 'high.'" in notes
    with pytest.raises(InputError, match=r"line \d: the labels 'A' and 'a'.*--kind 'ok=category'"):
        loaded(SIZES, labels="aAbB")


def test_whole_numbers_that_become_classes_may_be_stated_to_be_amounts(loaded):
    _, notes, dataset = loaded(SIZES, labels=range(20))
    assert len(dataset.task.label.classes) == 20
    assert "give --kind 'ok=number'" in notes
    assert loaded(SIZES, labels=range(20), kinds={"ok": "number"})[2].task.label.kind == "number"
    assert "--kind" not in loaded(SIZES, labels="01")[1]


def test_a_mark_among_numbered_classes_is_no_class(loaded):
    _, notes, dataset = loaded(SIZES, labels="012-")
    assert (dataset.task.label.classes, len(dataset.train) + len(dataset.test)) == ((0, 1, 2), 75)
    assert "rows without a label are left out: line 5, 9, 13, 17, 21 and 20 more" in notes
    assert loaded(SIZES, labels="+-")[2].task.label.classes == ("+", "-")


def test_a_mark_can_be_kept_among_numbered_classes_and_a_lone_class_is_pointed_out(loaded):
    dataset = loaded(SIZES, labels=["1", "2", "NA"], not_missing=("NA",))[2]
    assert dataset.task.label.classes == (1, 2, "NA")
    assert "a class of one row, 'class'" in loaded(SIZES, labels=["class", *"ab" * 50])[1]


def test_the_order_of_the_rows_does_not_change_a_kind(tmp_path):
    rows = [f"pending,{n % 2}" for n in range(450)] + [f"{n}.5,{n % 2}" for n in range(550)]
    [feature] = load(DataOptions(str(write(tmp_path, "\n".join(["a,y", *rows]))))).task.features
    assert feature.kind == "number"


def test_a_test_file_is_held_against_the_training_file(loaded, tmp_path):
    towns = [f"Town {n}" for n in range(70)]
    test = write(tmp_path, "size,c,ok\n1,TOWN 3,yes.\n2,Town 4,no.\n")
    _, notes, dataset = loaded(towns, test=test)
    assert [record["label"] for record in dataset.test] == ["yes", "no"]
    assert "matched 2 spellings ('yes.', 'no.')" in notes
    assert "'Town 3' and 'TOWN 3' differ only in case" in notes
    with pytest.raises(InputError, match=r"'c' is in 'kg' in .*, but in 'lb' in"):
        loaded(["1 kg", "2 kg"], test=write(tmp_path, "size,c,ok\n1,3 lb,yes\n"))


def test_objects_become_columns_and_lists_become_vectors(tmp_path):
    rows = [
        {
            "at": {"town": "AB"[n % 2], "place": {"lat": n / 7, "lon": n / 9}},
            "tags": ["red wine", "b"][: n % 3],
            "counts": {f"w{n}": 1},
            "pair": [n, 1],
            "visits": [{"n": 1}],
            "label": n % 2,
        }
        for n in range(20)
    ]
    dataset = load(DataOptions(str(write(tmp_path, "\n".join(map(json.dumps, rows))))))
    assert {feature.name: feature.kind for feature in dataset.task.features} == {
        "at.town": "category",
        "at.place.lat": "number",
        "at.place.lon": "number",
        "tags": "sparse",
        "counts": "sparse",
        "pair": "vector",
    }
    assert dataset.task.ignored == ("visits",)
    assert {"red wine": 1, "b": 1} in [record["features"]["tags"] for record in dataset.train]
    assert all(map(CompiledTask(dataset.task).encoder.example, dataset.train))


def test_zero_among_plus_and_minus_one_is_unlabelled_in_svmlight_unless_stated(tmp_path):
    path = str(write(tmp_path, "+1 1:1\n0 1:2\n-1 1:3\n" * 9))
    dataset = load(DataOptions(path))
    assert dataset.task.label.classes == (-1, 1)
    assert "SVM-light uses 0" in dataset.notes[1]
    assert load(DataOptions(path, kinds={"label": "category"})).task.label.classes == (-1, 0, 1)
