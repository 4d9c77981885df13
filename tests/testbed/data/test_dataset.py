"""What is made of a user's table."""

import gc
import random

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.folder import read_folder, write_folder
from gossip_learning.testbed.data.options import DataOptions


def survey(count=60):
    rng = random.Random(0)
    return [
        {
            "customer_id": rng.randrange(10**6),
            "n": n + 1,
            "day": f"2024-03-{n % 28 + 1:02}",
            "code": f"x{rng.random()}",
            "spend": round(rng.gauss(50 + 30 * (n % 2), 5), 2),
            "doors": rng.choice(["2", "4", "5more"]),
            "remark": f"it was a {rng.random()} kind of day",
            "kept": ("no", "yes")[n % 2],
        }
        for n in range(count)
    ]


def write(path, rows, header=True):
    lines = [rows[0].keys()] * header + [row.values() for row in rows]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


@pytest.fixture
def loaded(tmp_path):
    def loader(rows=None, **options):
        return load(DataOptions(str(write(tmp_path / "survey.csv", rows or survey())), **options))

    return loader


def test_columns_are_understood_and_the_user_is_told(loaded):
    dataset = loaded()
    kinds = {feature.name: feature.kind for feature in dataset.task.features}
    assert kinds == {"day": "time", "spend": "number", "doors": "category", "remark": "text"}
    assert dataset.task.ignored == ("customer_id", "n", "code")
    assert dataset.task.label.classes == ("no", "yes")
    assert (len(dataset.shares), len(dataset.test)) == (54, 6)
    assert "time features: 'day' (week" in "\n".join(dataset.notes)


def test_options_overrule_what_would_be_inferred(loaded):
    task = loaded(label="5", ignore=("remark",), kinds={"n": "number"}).task
    assert (task.label.name, task.label.kind) == ("spend", "number")
    assert [feature.name for feature in task.features] == ["n", "day", "doors", "kept"]


def test_the_seed_decides_the_split_and_peers_may_be_fewer_or_more_than_rows(loaded):
    assert [*loaded().test] == [*loaded().test] != [*loaded(seed=1).test]
    assert [len(share) for share in loaded(peers=3, records_per_peer=4).shares] == [4] * 3
    many = loaded(peers=100)
    assert (len(many.shares), len(many.train)) == (100, 54)
    assert any("repeated" in note for note in many.notes)


def test_more_test_rows_extend_the_seeds_split():
    tenth, more = (load(DataOptions("wine", test_rows=rows, seed=2)) for rows in (None, 60))
    assert (len(tenth.test), len(more.test)) == (18, 60)
    assert [*more.test, *more.train] == [*tenth.test, *tenth.train]


def test_a_test_file_may_have_fewer_columns_another_order_or_no_header(loaded, tmp_path):
    rows = survey(5)
    whole = [*loaded(test=write(tmp_path / "t", rows)).test]
    backwards = [dict(reversed(row.items())) for row in rows]
    assert [*loaded(test=write(tmp_path / "t", backwards)).test] == whole
    assert [*loaded(test=write(tmp_path / "t", rows, header=False)).test] == whole
    fewer = loaded(
        test=write(tmp_path / "t", [{"kept": r["kept"], "spend": r["spend"]} for r in rows])
    )
    assert fewer.test[0]["features"] == {"spend": rows[0]["spend"]}
    assert any("read as missing" in note for note in fewer.notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"spend": "5O.1"}, {}, "line 12: column 'spend' holds numbers"),
        ({"spend": "1e99"}, {}, "line 12: column 'spend' holds numbers"),
        ({}, {"label": "kep"}, "did you mean 'kept'"),
        ({}, {"label": "code"}, "holds identifiers"),
        ({}, {"label": "remark"}, "too many for classes"),
        ({}, {"ranges": True}, "cannot randomise the text feature 'remark'"),
    ],
)
def test_doubt_is_an_error(loaded, change, options, message):
    rows = survey()
    rows[10] |= change
    with pytest.raises(InputError, match=message):
        loaded(rows, **options)


def test_top_features_keeps_what_correlates_and_queries_may_hold_the_rest(loaded, tmp_path):
    task = loaded(top_features=1).task
    assert [feature.name for feature in task.features] == ["spend"]
    assert "doors" in task.ignored
    path = tmp_path / "wide.svm"
    path.write_text("".join(f"{n % 2} {n // 3 + 1}:1 3000000:{n % 2 + 1}\n" for n in range(60)))
    assert load(DataOptions(str(path))).task.features[0].buckets == 8192
    assert load(DataOptions(str(path), top_features=1)).task.features[0].keep == (3000000,)


@pytest.mark.parametrize("kind", ["table", "vector", "bundled"])
def test_a_prepared_folder_reads_back_the_same_and_is_never_overwritten(loaded, tmp_path, kind):
    (tmp_path / "a.svm").write_text("+1 1:2\n-1 3:1\n1\n" * 5)
    source = {"vector": str(tmp_path / "a.svm"), "bundled": "iris"}
    dataset = load(DataOptions(source[kind])) if kind in source else loaded()
    write_folder(dataset, tmp_path / "out")
    again = read_folder(tmp_path / "out")
    assert (again.task, again.shares) == (dataset.task, dataset.shares[:])
    assert [*again.test] == [*dataset.test]
    with pytest.raises(InputError, match="already exists"):
        write_folder(dataset, tmp_path / "out")


def test_sentences_without_spaces_are_text(loaded):
    rows = [row | {"remark": f"今天的天气真是很不错{n}"} for n, row in enumerate(survey())]
    assert loaded(rows).task.features[-1].kind == "text"


def test_the_garbage_collector_runs_again_after_a_refused_file(loaded):
    with pytest.raises(InputError):
        loaded(label="kep")
    assert gc.isenabled()
