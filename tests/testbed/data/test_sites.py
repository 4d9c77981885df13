"""Peers that differ: --peer-by, what joining is worth, and prepared folders."""

import json

import numpy as np
import pytest

from gossip_learning import testbed
from gossip_learning.testbed import InputError
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.folder import write_folder
from gossip_learning.testbed.data.options import DataOptions, InMemory
from gossip_learning.testbed.experiment import results
from support.tasks import sites_csv


def by_site(path, **options):
    return load(DataOptions(str(path), peer_by="site", **options))


@pytest.mark.parametrize("test_rows", [None, 5, 60, 112])
def test_each_site_is_a_peer_with_its_own_training_and_test_rows(test_rows):
    sizes = [1, 2, 3, 12, 99]
    sites = np.repeat(np.arange(5), sizes)
    x = np.column_stack([sites * 10, sites + np.linspace(0, 0.9, len(sites))])
    data = InMemory((x, np.arange(len(x)) % 2))
    dataset = load(DataOptions(data, peer_by="1", test_rows=test_rows))
    assert [feature.name for feature in dataset.task.features] == ["2"]
    assert dataset.names == ["0", "10", "20", "30", "40"]
    assert len(dataset.test) == (test_rows or 12)
    assert sorted(dataset.own_test_rows) == [1, 2, 3, 4]
    for peer, size in enumerate(sizes):
        own = [dataset.test[row] for row in dataset.own_test_rows.get(peer, ())]
        assert dataset.shares[peer]
        assert [int(r["features"]["2"]) for r in [*dataset.shares[peer], *own]] == [peer] * size


def test_spellings_of_one_site_are_one_peer_and_unlabelled_rows_shift_nothing(tmp_path):
    def change(text):
        return text.replace("town 1", "Town 1.", 3).replace("\n", "\n1,,town 9\n", 1)

    dataset, clean = by_site(sites_csv(tmp_path, change=change)), by_site(sites_csv(tmp_path))
    assert dataset.names == clean.names
    assert dataset.shares[:] == clean.shares[:]


def test_a_test_files_rows_go_to_their_sites_or_to_nobody(tmp_path):
    (test := tmp_path / "test.csv").write_text("Site,x,y\ntown 5,1,a\nelsewhere,1,b\ntown 0,1,b\n")
    dataset = by_site(sites_csv(tmp_path), test=test)
    assert dataset.own_test_rows == {5: [0], 0: [2]}
    assert "1 test row of no peer" in dataset.notes[-1]
    test.write_text("site,x,y\nelsewhere,1,a\n")
    with pytest.raises(InputError, match="no peer would have test rows"):
        by_site(sites_csv(tmp_path), test=test)
    test.write_text("x,y\n1,a\n")
    with pytest.raises(InputError, match="needs the column 'site' too"):
        by_site(sites_csv(tmp_path), test=test)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda text: text.replace("town 2", "NA"), {}, "line 4: .* missing value.*40 such rows"),
        (lambda text: text.replace("x,y,site", "site,y,x"), {"label": "y"}, "values in 240 rows"),
        (str, {"label": "site"}, "both the label and --peer-by"),
        (str, {"peers": 3}, "takes no --peers"),
        (str, {"test_rows": 235}, "at least one for each peer"),
    ],
)
def test_a_column_that_cannot_name_peers_is_explained(tmp_path, change, options, message):
    with pytest.raises(InputError, match=message):
        by_site(sites_csv(tmp_path, change=change), **options)


@pytest.mark.parametrize("how", [{}, {"engine": "nodes"}, {"baseline": "fedavg"}], ids=str)
@pytest.mark.parametrize("opposed", [True, False])
def test_a_swarm_that_is_worse_than_learning_alone_says_so(tmp_path, opposed, how):
    result = testbed.simulate(sites_csv(tmp_path, opposed), peer_by="site", cycles=20, **how)
    last = result["curve"][-1]
    assert result["alone_error"] == 0
    assert last["own_error"] == pytest.approx(opposed / 3, abs=0.17 * opposed)
    assert last["worst_tenth_error"] == opposed
    assert last["personal_error"] == 0
    assert any("worse than learning alone" in line for line in result["warnings"]) == opposed


def test_a_prepared_folder_is_simulated_as_its_file_is_with_the_learner_it_names(tmp_path):
    path, folder = sites_csv(tmp_path), tmp_path / "prepared"
    learner = {"learner": {"name": "pegasos", "lambda": 0.1}}
    write_folder(load(DataOptions(str(path), peer_by="site"), learner), folder)
    assert json.loads((folder / "peers.json").read_text())["names"][5] == "town 5"
    for given, own in (({}, {"learner": "pegasos", "lambda": 0.1}), ({"learner": "auto"}, {})):
        result = testbed.simulate(folder, cycles=5, **given)
        direct = testbed.simulate(path, cycles=5, peer_by="site", **own)
        assert (result["curve"], result["alone_error"]) == (direct["curve"], direct["alone_error"])
    with pytest.raises(InputError, match="options about the data to `prepare`"):
        testbed.simulate(folder, peers=3)
    (folder / "records/5.jsonl").unlink()
    with pytest.raises(InputError, match="no longer fits"):
        testbed.simulate(folder)


def test_personal_models_follow_flipped_labels_and_in_a_crowd_come_last(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "MAX_PERSONAL_MODELS", 5)
    result = testbed.simulate(sites_csv(tmp_path), peer_by="site", cycles=20, flip_labels_at=18)
    *earlier, last = (point["personal_error"] for point in result["curve"])
    assert (set(earlier), last) == ({None}, 0)
