"""What the commands of `gossip-testbed` say to a mistake."""

import json
import os

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from support.processes import command, refusal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nowhere.csv"], "No such file"),
        (["run", "iris", "--delay", "5:1"], "LOW:HIGH"),
        (["run", "iris", "--eta", "nan"], "finite"),
        (["simulate", "iris", "--lambda", 1], "auto has no setting"),
        (["simulate", "iris", "--baseline", "wb1"], "--learner pegasos"),
        (["simulate", "iris", "--report", "/nowhere/r.html"], "cannot write"),
        (["simulate", "iris", "--test-rows", 150], "leave some of the 150 rows"),
        (["simulate", "iris", "--test-rows", 9, "--test", __file__], "either --test or"),
        (["simulate", "iris", "--grow", "16"], "FIRST:CYCLE"),
        (["simulate", "iris", "--grow", "16:500"], "raise --cycles"),
        (["simulate", "iris", "--grow", "135:5"], "fewer than all 135"),
        (["simulate", "iris", "--faulty", "noise"], "SHARE:KIND"),
        (["simulate", "iris", "--faulty", "0.1:nosie"], "the kinds are noise"),
        (["simulate", "iris", "--faulty", "1:noise"], "leave one of the 135 peers honest"),
        (["swarm", "."], "no task.toml"),
        (["watch", "x,y,label"], "is not a URL"),
        (["watch", "--test", __file__], "name some peers"),
        (["watch", "127.0.0.1:1", "--train", __file__], "is measured on --test"),
        (["watch", "127.0.0.1:1", "--swarm", "00"], "goes with --discover"),
        (["watch", "127.0.0.1:1", "--follow", "lan"], "'lan' is not a network like"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    assert message in refusal(command("gossip-testbed", *arguments))


def test_a_files_name_may_be_any_bytes_and_reaches_the_terminal_as_text(tmp_path, processes):
    name, shown = os.fsdecode(b"caf\xe9\x1b[2J\n"), r"caf\xe9\x1b[2J\n"
    data, out = tmp_path / f"{name}.csv", tmp_path / name
    data.write_text("x,label\n" + "".join(f"{n % 2 + n / 99},{'ab'[n % 2]}\n" for n in range(40)))
    prepared = command("gossip-testbed", "prepare", data, "--out", out)
    assert prepared.returncode == 0, prepared.stderr
    daemon = processes.daemon(out / "task.toml", "state", "--records", data).ready()
    missing = command("gossip-peer", "migrate", "--state", out, "--task", out / "none.toml")
    for text in (prepared.stdout, prepared.stderr, daemon.log, refusal(missing)):
        assert shown in text
        assert text.replace("\n", "").isprintable()
    assert daemon.status()["swarm"] == shown


def test_a_large_model_gets_larger_datagrams_with_a_note_unless_their_size_was_given(tmp_path):
    data = tmp_path / "many.csv"
    data.write_text("x,label\n" + "".join(f"{n % 256 + n / 999},c{n % 256}\n" for n in range(1000)))
    learner = {"learner": {"name": "pegasos"}}
    dataset = load(DataOptions(str(data)), learner)
    assert dataset.task.max_datagram == 4000
    assert any("so max_datagram is 4000; IP will fragment" in note for note in dataset.notes)
    with pytest.raises(InputError, match="256 classes need a max_datagram"):
        load(DataOptions(str(data)), learner | {"max_datagram": 1200})


def test_json_stays_valid_in_a_locale_that_lacks_its_characters(tmp_path):
    rows = "".join(f"{n % 2 + n / 99},{'éa'[n % 2]}\n" for n in range(40))
    (data := tmp_path / "rows.csv").write_text(f"x,label\n{rows}", encoding="utf-8")
    words = ["prepare", data, "--out", tmp_path / "out", "--json"]
    done = command("gossip-testbed", *words, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert json.loads(done.stdout)["task"]["label"]["classes"] == ["a", "é"]
